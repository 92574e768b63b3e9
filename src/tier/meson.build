tier_absent = files('absent.c')
tier_sources = files(
  'connection.c',
  'items.c',
  'leases.c',
  'outbox.c',
  'pieces.c',
  'secrets.c',
  'server.c',
  'tier.c',
)

tier_lib = static_library('tier',
  has_tier ? tier_sources : tier_absent,
  dependencies: [config_dep, has_tier ? [memcached, sodium] : []],
)
tier_dep = declare_dependency(link_with: tier_lib, dependencies: config_dep)
