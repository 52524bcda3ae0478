"""Raw files and arrays made fit to use: FITS, units, noise, PSFs, masks and catalogues."""
