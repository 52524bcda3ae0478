"""The package's version and the likelihood's number, which any layer may import."""

__version__ = "0.2.0"

# Raise this with any change to the log-posterior of the same job, or to how pixels are read. Every
# stored result carries it, and results of two numbers are never resumed, combined or pooled.
LIKELIHOOD = 3
