"""`python -m slit_hpc NAME` runs a command."""

from slit_hpc.cli import main

main()
