model_lib = static_library('model',
  'allocate.c',
  'chain.c',
  'curve.c',
  'fans.c',
  'nodes.c',
  'oversized.c',
  'shards.c',
  'stack.c',
  'timeline.c',
  'trust.c',
  dependencies: [base_dep, jansson, xxhash],
)
model_dep = declare_dependency(link_with: model_lib, dependencies: base_dep)
