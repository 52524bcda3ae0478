"""Reads FITS images with their world coordinates, units and flags, as pipelines write them."""
