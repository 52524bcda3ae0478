"""Job files, FITS files, chain files and exports."""
