"""The commands of `slit-hpc`. Each parses its arguments, calls `slit_hpc.api` and prints."""
