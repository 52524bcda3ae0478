"""From a job to its posterior: the likelihood, the best fit and the chains."""
