"""`python -m slit_hpc NAME` runs a command."""

from slit_hpc.commands.main import main

main()
