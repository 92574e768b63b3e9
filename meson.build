project('larder', 'c',
  version: '0.2.0',
  meson_version: '>=1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'buildtype=debugoptimized'],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-D_FILE_OFFSET_BITS=64',
  '-DLARDER_VERSION="@0@"'.format(meson.project_version()),
  cc.get_supported_arguments(
    '-Wformat=2', '-Wmissing-prototypes', '-Wshadow', '-Wstrict-prototypes', '-Wvla',
    '-Wno-unused-parameter',
  ),
  language: 'c',
)

# A debug build, and one with the tests, asserts which locks are held and each module's invariants.
if not get_option('tests') and get_option('buildtype') != 'debug'
  add_project_arguments('-DNDEBUG', language: 'c')
endif

headers = include_directories('include')
threads = dependency('threads')
libm = cc.find_library('m')

# docs/install.md repeats these versions.
if not cc.has_header_symbol('unistd.h', 'closefrom', args: '-D_GNU_SOURCE')
  error('larder needs glibc 2.34 or later')
endif
if not cc.has_header_symbol('linux/fuse.h', 'FOPEN_NOFLUSH')
  error('larder needs the headers of Linux 5.16 or later, or those of RHEL 9')
endif
iconv = dependency('iconv')
jansson = dependency('jansson', version: '>=2.13')
libfuse = dependency('fuse3', version: '>=3.14')
rocksdb = dependency('rocksdb', version: '>=7.8')
xxhash = dependency('libxxhash', version: '>=0.8')
decompressors = [
  dependency('zlib', version: '>=1.2'),
  dependency('liblzma', version: '>=5.2'),
  dependency('libzstd', version: '>=1.4'),
]

# In place of an optional part that is left out, its module builds a file named *absent.c.
lua = dependency('lua5.4', 'lua-5.4', 'lua', version: ['>=5.4', '<5.5'],
  required: get_option('lua'))
microhttpd = dependency('libmicrohttpd', version: '>=0.9.71', required: get_option('metrics'))
memcached = dependency('libmemcached', version: '>=1.0.18', required: get_option('tier'))
sodium = dependency('libsodium', version: '>=1.0.18', required: get_option('tier'))
has_tier = memcached.found() and sodium.found()

summary({
  'policy.script (-Dlua)': lua.found(),
  'metrics.listen (-Dmetrics)': microhttpd.found(),
  'tier.servers (-Dtier)': has_tier,
}, section: 'Optional parts', bool_yn: true)

# Each module is a static library and declares NAME_dep. A module may use only those above it.
subdir('src/base')
subdir('src/config')
subdir('src/requestlog')
subdir('src/model')
subdir('src/policy')
subdir('src/engine')
subdir('src/sim')
subdir('src/report')
subdir('src/meta')
subdir('src/backing')
subdir('src/tier')
subdir('src/cachedir')
subdir('src/chunks')
subdir('src/hits')
subdir('src/store')
subdir('src/evictor')
subdir('src/writeback')
subdir('src/sender')
subdir('src/takeover')
subdir('src/tree')
subdir('src/ops')
subdir('src/jobs')
subdir('src/prefetch')
subdir('src/fuse')
subdir('src/control')
subdir('src/supervisor')
subdir('src/daemon')
subdir('src/cli')

subdir('conf')
subdir('docs/man')
subdir('tests/tools')

install_subdir('docs', strip_directory: true, exclude_directories: ['man'],
  install_dir: get_option('datadir') / 'doc/larder')

if get_option('tests')
  subdir('tests')
endif
