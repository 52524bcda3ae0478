"""`python -m slit_hpc.combine`, which is how the SLURM scripts start `slit-hpc combine`."""

from slit_hpc.commands.main import run_command

if __name__ == "__main__":
    run_command("combine")
