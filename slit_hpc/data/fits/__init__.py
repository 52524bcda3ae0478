"""FITS images, their world coordinates, and the file of a reconstruction."""
