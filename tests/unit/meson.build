cmocka = dependency('cmocka')

# NAME is built from test_NAME.c.
unit_tests = {
  'auto': [engine_dep],
  'cachedir': [cachedir_dep],
  'chain': [engine_dep],
  'curve': [engine_dep],
  'edit': [store_dep],
  'edits': [base_dep],
  'engine': [engine_dep],
  'fans': [engine_dep],
  'glob': [base_dep],
  'journal': [base_dep],
  'lock': [base_dep],
  'mounts': [base_dep],
  'observe': [ops_dep],
  'partitions': [engine_dep],
  'pool': [base_dep],
  'plan': [store_dep],
  'prefetch': [engine_dep],
  'spellings': [base_dep],
  'text': [base_dep],
  'throttle': [store_dep],
  'units': [base_dep],
  'version': [ops_dep],
  'window': [meta_dep],
}

foreach name, deps : unit_tests
  test(name, executable('test_' + name, 'test_' + name + '.c', dependencies: [cmocka] + deps),
    timeout: 120)
endforeach
