"""The linear problem of one fixed lens, and its solvers."""
