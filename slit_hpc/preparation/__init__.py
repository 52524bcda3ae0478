"""Array work that makes raw data fit to use: PSF kernels, masks and the noise of the sky."""
