"""Every job that a command does, as a function. `slit_hpc` exports these functions by name."""
