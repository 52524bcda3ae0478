"""From any picture of a PSF to a kernel on the image's pixels."""
