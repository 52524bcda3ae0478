quasar_look = register_quasar = with_quasars_psf = None
