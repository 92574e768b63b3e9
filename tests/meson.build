executable('larder-faulty', 'faulty_seam.c', 'faulty_disk.c', dependencies: cli_dep,
  link_args: '-Wl,--wrap=fuse_session_receive_buf,--wrap=writev,--wrap=fsync,--wrap=fdatasync')

subdir('unit')
subdir('fuzz')
