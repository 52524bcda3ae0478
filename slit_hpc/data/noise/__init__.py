"""The noise of each pixel: as it is given, and as the image itself shows it."""
