"""The paper's solver: iterative thresholding of starlet coefficients."""
