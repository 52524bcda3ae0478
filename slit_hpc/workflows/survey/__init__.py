"""Takes a catalogue of lenses from raw pixels to graded posteriors."""
