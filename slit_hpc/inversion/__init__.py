"""The linear problem of one fixed lens, and its solvers.

exposure          one image with its PSF, noise and mask
blocks            the groups of unknowns, such as the source's pixels
system            the linear system that they make together
starlet_prior     the sparse prior, whose weights `reweighting` learns
least_squares     the minimum of χ² and that prior, by `conjugate_gradients`
solver            what a solver must provide; `reweighted` is the default one
threshold         the solver of Galan et al. (2021)
"""
