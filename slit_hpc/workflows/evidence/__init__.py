"""The Bayesian evidence of competing models of the same pixels."""
