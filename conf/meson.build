prefix = get_option('prefix')
datadir = get_option('datadir')
installed_larder = prefix / get_option('bindir') / 'larder'

# mount(8) and umount(8) look for helpers only in /sbin, so the prefix /usr/local puts them there.
# Any other prefix installs nothing outside itself.
helper_dir = prefix == '/usr/local' ? '/sbin' : get_option('sbindir')
foreach name : ['mount.larder', 'mount.fuse.larder', 'umount.fuse.larder']
  install_symlink(name, pointing_to: installed_larder, install_dir: helper_dir)
endforeach

configure_file(
  input: 'larder@.service.in',
  output: 'larder@.service',
  configuration: {'larder': installed_larder},
  install_dir: 'lib/systemd/system',
)

install_data('larder-generator',
  install_dir: 'lib/systemd/system-generators',
  install_mode: 'rwxr-xr-x',
)

install_data('completions/larder.bash',
  rename: 'larder',
  install_dir: datadir / 'bash-completion/completions',
)
install_data('completions/_larder', install_dir: datadir / 'zsh/site-functions')

# The examples.
install_subdir('.',
  strip_directory: true,
  exclude_directories: 'completions',
  exclude_files: ['larder-generator', 'larder@.service.in', 'meson.build'],
  install_dir: datadir / 'larder',
)
