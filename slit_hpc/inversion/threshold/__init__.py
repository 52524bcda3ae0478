"""The solver of Galan et al. (2021): iterative thresholding of starlet coefficients.

Its -ln L is ½ χ² after a fixed number of steps, which is rough from one lens to the next. It is for
comparison with published work, and its error bars should not be published.
"""
