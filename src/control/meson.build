control_lib = static_library('control',
  'client.c',
  'connection.c',
  'finder.c',
  'guest_file.c',
  'io.c',
  'mountpoint.c',
  'probe.c',
  'server.c',
  'wire.c',
  dependencies: [base_dep, jansson],
)
control_dep = declare_dependency(link_with: control_lib, dependencies: [base_dep, jansson])
