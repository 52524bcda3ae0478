"""`python -m slit_hpc.survey`, which is how the SLURM scripts start `slit-hpc survey`."""

from slit_hpc.commands.main import run_command

if __name__ == "__main__":
    run_command("survey")
