#!/usr/bin/env bash
# Combine the chains of a run:  sbatch combine.sbatch DIR
#SBATCH --job-name=slit-combine
#SBATCH --ntasks=1
#SBATCH --time=00:15:00
set -euo pipefail

# Site set-up goes here, as in sample.sbatch.
exec "${SLIT_HPC_PYTHON:-python}" -m slit_hpc.combine "${1:?usage: sbatch combine.sbatch DIR}"
