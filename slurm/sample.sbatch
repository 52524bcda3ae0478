#!/usr/bin/env bash
# One array task for each r_pix of the job's list. It requeues itself until its chain is done.
#   sbatch --array=0-3 sample.sbatch JOB DIR [options of `slit-hpc sample`]
# submit.sh does that for you, and chains `combine` after it.
#SBATCH --job-name=slit-sample
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

# Site set-up goes here, such as:  module load openmpi; source ~/slit/bin/activate
python=${SLIT_HPC_PYTHON:-python}
mpi=${SLIT_HPC_MPI:-pmi2}  # pmi2 for MPICH and Intel MPI, pmix for Open MPI
most_requeues=${SLIT_HPC_REQUEUES:-50}

if (($# < 2)); then
  echo "usage: sbatch --array=0-N sample.sbatch JOB DIR [options of sample]" >&2
  exit 2
fi

# The ranks stop by themselves before the time limit. A signal to this shell is passed on to them.
trap 'scancel --signal=USR1 "$SLURM_JOB_ID"' USR1
trap : TERM
srun --mpi="$mpi" --kill-on-bad-exit=0 --wait=60 \
  "$python" -m slit_hpc.sample "$1" --out "$2" "${@:3}" &
step=$!
while kill -0 "$step" 2>/dev/null; do wait "$step"; done
wait "$step"
status=$?
case $status in
75 | 138 | 143) ;; # stopped at a checkpoint, or by USR1 or TERM while a rank started or ended
*) exit "$status" ;;
esac

# A job that was cancelled, or that SLURM is requeueing, is no longer RUNNING: leave it alone.
jobs=$(squeue --noheader --jobs="$SLURM_JOB_ID" --format="%A %T")
grep -qx "$SLURM_JOB_ID RUNNING" <<<"$jobs" || exit 75
if ((${SLURM_RESTART_COUNT:-0} >= most_requeues)); then
  echo "giving up after $most_requeues requeues: submit again, with a longer --time" >&2
  exit 75
fi
echo "requeueing job $SLURM_JOB_ID" >&2
scontrol requeue "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}"
exit 75
