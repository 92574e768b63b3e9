model_lib = static_library('model',
  'curve.c',
  'giants.c',
  'shards.c',
  'stack.c',
  dependencies: [base_dep, jansson, xxhash],
)
model_dep = declare_dependency(link_with: model_lib, dependencies: base_dep)
