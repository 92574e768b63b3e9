project('larder', 'c',
  version: '0.1.0',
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
jansson = dependency('jansson')
xxhash = dependency('libxxhash')

# Each module is a static library and declares NAME_dep. A module may use only those above it.
subdir('src/base')
subdir('src/config')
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
subdir('src/store')
subdir('src/evictor')
subdir('src/tree')
subdir('src/ops')
subdir('src/jobs')
subdir('src/prefetch')
subdir('src/fuse')
subdir('src/control')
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
