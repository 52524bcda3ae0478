"""`python -m slit_hpc.sample`, which is how the SLURM scripts start `slit-hpc sample`."""

from slit_hpc.commands.main import run_command

if __name__ == "__main__":
    run_command("sample")
