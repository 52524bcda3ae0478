"""The total flux of a galaxy, measured on the whole cut-out. Lengths here are in pixels."""
