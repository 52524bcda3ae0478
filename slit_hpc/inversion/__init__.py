"""Noise levels, weights and source solvers for one fixed lens."""
