"""The total flux of a galaxy, measured on the whole cut-out. Lengths here are in pixels.

A galaxy's wings look much like a flat sky, and the pixels within a job's mask are too few to tell
them apart. So the total is measured in each band by itself, in three steps.

1. `surroundings` subtracts the arcs and the point sources, and masks neighbours and bad pixels.
2. `isophotes` fits the centre, and an ellipticity that changes with the radius.
3. `sersic_posterior` draws the flux over all the profiles that fit. The sky, the neighbours' wings,
   the source's outskirts and the isophotes' departures from ellipses are marginalised.
"""
