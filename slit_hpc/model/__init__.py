"""Immutable values that every later layer shares: jobs, observations, parameters and chains."""
