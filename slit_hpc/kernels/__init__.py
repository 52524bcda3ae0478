"""What the hot loops are made of: the compiler's cache, vectors, the FFT, splines and threads."""
