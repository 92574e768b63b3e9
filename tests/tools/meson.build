# For the demo, the tests and the benchmark. Not installed.
executable('slowlink', 'slowlink.c', dependencies: base_dep)
executable('timeio', 'timeio.c', dependencies: base_dep)
executable('oddfs', 'oddfs.c', dependencies: libfuse)
