hits_lib = static_library('hits',
  'intervals.c',
  'miss_reason.c',
  'queue.c',
  'table.c',
  dependencies: config_dep,
)
hits_dep = declare_dependency(link_with: hits_lib, dependencies: config_dep)
