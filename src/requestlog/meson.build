requestlog_lib = static_library('requestlog',
  'line.c',
  'process.c',
  'requestlog.c',
  dependencies: base_dep,
)
requestlog_dep = declare_dependency(link_with: requestlog_lib, dependencies: base_dep)
