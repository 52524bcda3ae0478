"""Parameters, the pilot fit, the likelihood, sampling and the combination of chains."""
