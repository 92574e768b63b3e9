executable('larder-faulty', 'faulty_seam.c', dependencies: cli_dep)

subdir('unit')
subdir('fuzz')
