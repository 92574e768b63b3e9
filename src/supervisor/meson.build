supervisor_lib = static_library('supervisor',
  'channel.c',
  'child.c',
  'holder.c',
  'program.c',
  'restart.c',
  'supervision.c',
  'supervisor.c',
  dependencies: [base_dep, jansson],
)
supervisor_dep = declare_dependency(link_with: supervisor_lib, dependencies: [base_dep, jansson])
