scdoc = find_program('scdoc', native: true, required: get_option('man'))

if scdoc.found()
  foreach page : ['larder.1', 'larder.conf.5', 'mount.larder.8']
    custom_target(page,
      input: page + '.scd',
      output: page,
      command: scdoc,
      feed: true,
      capture: true,
      install: true,
      install_dir: get_option('mandir') / 'man' + page.split('.')[-1],
    )
  endforeach
endif
