meta_lib = static_library('meta',
  'compatibility.c',
  'copies.c',
  'database.c',
  'extents.c',
  'ledger.c',
  'meta.c',
  'names.c',
  'pins.c',
  'series.c',
  'startup_sets.c',
  'stream.c',
  c_args: '-DBUILT_WITH_ROCKSDB="@0@"'.format(rocksdb.version()),
  dependencies: [base_dep, rocksdb.partial_dependency(includes: true)],
)
meta_dep = declare_dependency(
  link_with: meta_lib,
  dependencies: [base_dep, rocksdb.partial_dependency(link_args: true, links: true)],
)
