"""Raw data made fit to use: PSF kernels, and the noise of the sky."""
