"""Immutable values, shared by every later layer: jobs, observations, parameters and chains."""
