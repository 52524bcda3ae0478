"""A catalogue of lenses, as spreadsheets and astropy save it."""
