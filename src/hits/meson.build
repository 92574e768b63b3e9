hits_lib = static_library('hits',
  'queue.c',
  'table.c',
  dependencies: config_dep,
)
hits_dep = declare_dependency(link_with: hits_lib, dependencies: config_dep)
