ops_lib = static_library('ops',
  'attributes.c',
  'close_all.c',
  'create.c',
  'listing.c',
  'lookup.c',
  'open.c',
  'remove.c',
  'write.c',
  'xattrs.c',
  dependencies: tree_dep,
)
ops_dep = declare_dependency(link_with: ops_lib, dependencies: tree_dep)
