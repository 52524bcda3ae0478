"""Moves, runs and convergence."""
