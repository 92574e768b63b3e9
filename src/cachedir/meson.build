cachedir_lib = static_library('cachedir',
  'cachedir.c',
  'cachedir_format.c',
  dependencies: [backing_dep],
)
cachedir_dep = declare_dependency(link_with: cachedir_lib, dependencies: [backing_dep])
