"""The pilot fit: the search, the best fit and its Laplace errors."""
