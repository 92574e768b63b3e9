# For the demo, the tests and the benchmark. Not installed.
executable('slowlink', 'slowlink.c', dependencies: base_dep)
executable('timeio', 'timeio.c', dependencies: base_dep)
executable('timehits', 'timehits.c', dependencies: base_dep)
shared_module('lockcount', 'lockcount.c', name_prefix: '',
  dependencies: base_dep.partial_dependency(includes: true, compile_args: true))
executable('oddfs', 'oddfs.c', dependencies: libfuse)
