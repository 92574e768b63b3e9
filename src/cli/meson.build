cli_sources = files(
  'cli.c',
  'config.c',
  'main.c',
  'mrc.c',
  'sim.c',
)
cli_deps = [base_dep, engine_dep, sim_dep, jansson]

larder = executable('larder', cli_sources, dependencies: cli_deps, install: true)
