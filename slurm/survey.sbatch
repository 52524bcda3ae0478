#!/usr/bin/env bash
# A whole catalogue of lenses. It requeues itself until they are done.
#   sbatch --ntasks=64 survey.sbatch CATALOGUE DIR [options of `slit-hpc survey`]
# With --array=0-N, or submitted several times, the jobs share the lenses between them.
#SBATCH --job-name=slit-survey
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Site set-up goes here, as in sample.sbatch.

if (($# < 2)); then
  echo "usage: sbatch --ntasks=N survey.sbatch CATALOGUE DIR [options of survey]" >&2
  exit 2
fi

# sbatch runs a copy of this file, so the script that starts the ranks comes from the package.
package=$("${SLIT_HPC_PYTHON:-python}" -c 'import slit_hpc; print(slit_hpc.__path__[0])') || {
  echo "error: no Python with slit_hpc; activate its environment, or set SLIT_HPC_PYTHON" >&2
  exit 2
}
SLIT_HPC_COMMAND=survey exec bash "$package/slurm/sample.sbatch" "$@"
