base_lib = static_library('base',
  'clock.c',
  'problem.c',
  'table.c',
  include_directories: headers,
  dependencies: [threads, libm],
)
base_dep = declare_dependency(
  link_with: base_lib,
  include_directories: headers,
  dependencies: [threads, libm],
)
