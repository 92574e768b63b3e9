executable('larder-faulty', 'faulty_seam.c', 'faulty_disk.c', dependencies: [cli_dep, libfuse],
  link_args: '-Wl,--wrap=fuse_session_receive_buf,--wrap=writev,--wrap=fsync,--wrap=fdatasync')

# As built without the optional parts: the linker takes these files in place of the libraries' own.
executable('larder-minimal', http_absent, policy_absent, tier_absent, dependencies: cli_dep)

subdir('unit')
subdir('fuzz')
