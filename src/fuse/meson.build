libfuse = dependency('fuse3', version: '>=3.14')

fuse_lib = static_library('session',
  'attributes.c',
  'client.c',
  'directories.c',
  'export.c',
  'files.c',
  'loop.c',
  'mappings.c',
  'names.c',
  'notify.c',
  'pace.c',
  'passthrough.c',
  'read_ahead.c',
  'reply.c',
  'respelling.c',
  'session.c',
  'xattrs.c',
  dependencies: [ops_dep, libfuse],
)
fuse_dep = declare_dependency(link_with: fuse_lib,
  dependencies: [ops_dep, libfuse.partial_dependency(link_args: true, links: true)])
