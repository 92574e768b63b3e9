http_absent = files('http_absent.c')
daemon_uses = [control_dep, fuse_dep, jobs_dep, prefetch_dep, sender_dep, jansson]

daemon_lib = static_library('daemon',
  'cluster.c',
  'daemon.c',
  'drain.c',
  'exporter.c',
  'features.c',
  'health.c',
  'fit.c',
  'job_requests.c',
  'log_settings.c',
  'metrics.c',
  'mount_paths.c',
  'pending.c',
  'pending_requests.c',
  'process.c',
  'reload.c',
  'request_paths.c',
  'requests.c',
  'stats.c',
  'trace.c',
  'xattrs.c',
  microhttpd.found() ? 'http.c' : http_absent,
  dependencies: [daemon_uses, xxhash, microhttpd],
)
daemon_dep = declare_dependency(link_with: daemon_lib, dependencies: daemon_uses)
