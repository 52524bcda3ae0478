"""Searching the arcs for mass that the smooth model leaves out."""
