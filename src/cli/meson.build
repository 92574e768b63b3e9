cli_lib = static_library('cli',
  'advise.c',
  'check.c',
  'cli.c',
  'complete.c',
  'config.c',
  'helper.c',
  'main.c',
  'mount.c',
  'mrc.c',
  'orders.c',
  'reload.c',
  'sim.c',
  'stats.c',
  'targets.c',
  'trace.c',
  'unmount.c',
  'watch.c',
  'workload.c',
  dependencies: [daemon_dep, sim_dep],
)
cli_dep = declare_dependency(link_whole: cli_lib, dependencies: [daemon_dep, sim_dep])

larder = executable('larder', dependencies: cli_dep, install: true)
