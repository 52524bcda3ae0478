"""The source grid, the forward model, the state that a fit freezes, and ln L."""
