sender_lib = static_library('sender',
  'compare.c',
  'interrupted.c',
  'place.c',
  'plan.c',
  'remove.c',
  'send.c',
  'undo.c',
  'update.c',
  'upload.c',
  dependencies: writeback_dep,
)
sender_dep = declare_dependency(link_with: sender_lib, dependencies: writeback_dep)
