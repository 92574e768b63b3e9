config_lib = static_library('config',
  'keys.c',
  'load.c',
  'partition.c',
  'sections.c',
  'servers.c',
  'syntax.c',
  'types.c',
  dependencies: [base_dep, xxhash],
)
config_dep = declare_dependency(link_with: config_lib, dependencies: base_dep)
