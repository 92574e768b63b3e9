chunks_lib = static_library('chunks',
  'chunk_map.c',
  'disk.c',
  'evicted.c',
  'map_records.c',
  dependencies: [meta_dep, xxhash],
)
chunks_dep = declare_dependency(link_with: chunks_lib, dependencies: [meta_dep, xxhash])
