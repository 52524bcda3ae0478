"""Fits of the light that is not the lensed source: galaxies and points."""
