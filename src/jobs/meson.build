jobs_lib = static_library('jobs',
  'fetch.c',
  'job.c',
  'jobs.c',
  'list.c',
  'overflow.c',
  'pinner.c',
  'requests.c',
  'walk.c',
  dependencies: [ops_dep],
)
jobs_dep = declare_dependency(link_with: jobs_lib, dependencies: [ops_dep])
