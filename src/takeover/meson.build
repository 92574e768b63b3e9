takeover_lib = static_library('takeover',
  'array.c',
  'slab.c',
  'takeover.c',
  'words.c',
  dependencies: base_dep,
)
takeover_dep = declare_dependency(link_with: takeover_lib, dependencies: base_dep)
