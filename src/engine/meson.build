engine_lib = static_library('engine',
  'engine.c',
  dependencies: [policy_dep, model_dep],
)
engine_dep = declare_dependency(link_with: engine_lib, dependencies: [policy_dep, model_dep])
