evictor_lib = static_library('evictor',
  'demotion.c',
  'events.c',
  'evictor.c',
  'history.c',
  'host.c',
  'room.c',
  'script_timer.c',
  'series.c',
  'state.c',
  dependencies: [engine_dep, store_dep],
)
evictor_dep = declare_dependency(link_with: evictor_lib, dependencies: [engine_dep, store_dep])
