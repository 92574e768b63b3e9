engine_lib = static_library('engine',
  'chooser.c',
  'engine.c',
  'fan.c',
  'guesses.c',
  'prefetch.c',
  'program.c',
  'readers.c',
  'saved.c',
  'view.c',
  dependencies: [policy_dep, model_dep, xxhash],
)
engine_dep = declare_dependency(link_with: engine_lib, dependencies: [policy_dep, model_dep])
