prefetch_lib = static_library('prefetch',
  'detector.c',
  'outcomes.c',
  'peers.c',
  'prefetch.c',
  'shuffled_scans.c',
  'streams.c',
  'tasks.c',
  'walk.c',
  dependencies: [evictor_dep, tree_dep, libm, xxhash],
)
prefetch_dep = declare_dependency(link_with: prefetch_lib, dependencies: [evictor_dep, tree_dep])
