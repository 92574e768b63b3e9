cmocka = dependency('cmocka')

# NAME is built from test_NAME.c.
unit_tests = {
  'engine': [engine_dep],
}

foreach name, deps : unit_tests
  test(name, executable('test_' + name, 'test_' + name + '.c', dependencies: [cmocka] + deps),
    timeout: 120)
endforeach
