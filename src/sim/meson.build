sim_lib = static_library('sim',
  'advice.c',
  'advice_output.c',
  'batch.c',
  'belady.c',
  'codec.c',
  'curves.c',
  'field.c',
  'layout.c',
  'reader.c',
  'replay.c',
  'row.c',
  'source.c',
  'trace.c',
  dependencies: [
    engine_dep, jansson, xxhash, dependency('zlib'), dependency('liblzma'), dependency('libzstd'),
  ],
)
sim_dep = declare_dependency(link_with: sim_lib, dependencies: engine_dep)
