"""The parts of the compiled inner loops: numba's cache, SIMD vectors, the FFT and threads.

Nothing here knows about lensing. The operators and the profiles are built from these parts.
"""
