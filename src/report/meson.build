report_lib = static_library('report',
  'activity.c',
  'chart.c',
  'forecasts.c',
  'page.c',
  'pending.c',
  'saving.c',
  'study.c',
  'text.c',
  dependencies: sim_dep,
)
report_dep = declare_dependency(link_with: report_lib, dependencies: sim_dep)
