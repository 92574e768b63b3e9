inih = dependency('inih')

base_lib = static_library('base',
  'clock.c',
  'config_keys.c',
  'config_load.c',
  'config_syntax.c',
  'config_types.c',
  'escape.c',
  'log.c',
  'mounts.c',
  'nearest.c',
  'path.c',
  'problem.c',
  'progress.c',
  'stream.c',
  'table.c',
  'text_file.c',
  'units.c',
  include_directories: headers,
  dependencies: [threads, xxhash, libm, inih],
)
base_dep = declare_dependency(
  link_with: base_lib,
  include_directories: headers,
  dependencies: [threads, libm],
)
