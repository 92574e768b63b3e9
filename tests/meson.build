executable('larder-faulty', 'faulty_seam.c', dependencies: cli_dep,
  link_args: '-Wl,--wrap=fuse_session_receive_buf,--wrap=writev')

subdir('unit')
subdir('fuzz')
