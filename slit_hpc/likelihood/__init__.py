"""The likelihood of a lens: the source grid, the forward model, the frozen state and ln L.

These terms are used throughout. θ is the vector of sampled parameters. E(θ) is the cost of the best
source: the minimum, over all linear unknowns, of ½ χ² plus the priors' penalties. M is the Hessian
of that expression in the linear unknowns. The weights are the precisions of the source's starlet
coefficients. The pilot fit finds the best lens θ₀, and freezes the weights there. An exposure is
one of a job's images, with its PSF, noise and mask.

One proposal runs through `log_posterior`, then `forward`, which builds the linear system, and then
the job's solver in the package `inversion`, which finds E. `adjustment` and `determinant_penalty`
turn E into -ln L.
"""
