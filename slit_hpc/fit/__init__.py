"""From a lens in the right basin to the best one, with its errors and its diagnostics.

`refit` runs the stages in order, and is the place to start reading. The symbols θ, E and M, and the
source's weights, are defined in `slit_hpc.likelihood`. A cost is minus a log-probability. σ is a
parameter's error, unless it is said to be the noise's.
"""
