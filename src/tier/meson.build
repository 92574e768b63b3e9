tier_libraries = [dependency('libmemcached'), dependency('libsodium')]

tier_lib = static_library('tier',
  'connection.c',
  'items.c',
  'outbox.c',
  'pieces.c',
  'secrets.c',
  'server.c',
  'tier.c',
  dependencies: [config_dep, tier_libraries],
)
tier_dep = declare_dependency(link_with: tier_lib, dependencies: config_dep)
