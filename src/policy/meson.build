policy_lib = static_library('policy',
  'arc.c',
  'cache.c',
  'entries.c',
  'heap.c',
  'lvct.c',
  'policy.c',
  'saved.c',
  'tournament.c',
  dependencies: base_dep,
)
policy_dep = declare_dependency(link_with: policy_lib, dependencies: base_dep)
