# NAME.c is a harness, and seeds/NAME holds its first inputs and those that once broke something.
harnesses = {
  'control': [daemon_dep, declare_dependency(link_args: '-Wl,--wrap=session_await_notices')],
  'engine': [engine_dep],
  'format': [cachedir_dep],
  'records': [meta_dep,
    declare_dependency(link_args: '-Wl,--wrap=database_open,--wrap=database_close')],
  'settings': [config_dep],
  'trace': [sim_dep],
}

fuzz_lib = static_library('fuzz', 'fuzz.c', dependencies: base_dep)
replay_lib = static_library('replay', 'replay.c', dependencies: base_dep)

foreach name, deps : harnesses
  harness = executable('fuzz_' + name, name + '.c',
    include_directories: include_directories('../../src'),
    link_with: [fuzz_lib] + (get_option('libfuzzer') ? [] : [replay_lib]),
    link_args: get_option('libfuzzer') ? ['-fsanitize=fuzzer'] : [],
    dependencies: deps,
  )
  if not get_option('libfuzzer')
    test('fuzz_' + name, harness, args: meson.current_source_dir() / 'seeds' / name, timeout: 120)
  endif
endforeach
