cli_sources = files(
  'cli.c',
  'config.c',
  'main.c',
)
cli_deps = [base_dep]

larder = executable('larder', cli_sources, dependencies: cli_deps, install: true)
