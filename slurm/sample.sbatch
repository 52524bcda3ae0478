#!/usr/bin/env bash
# One array task for each r_pix of the job's list. It requeues itself until its chain is done.
#   sbatch --ntasks=4 --array=0-3 sample.sbatch JOB DIR [options of `slit-hpc sample`]
# submit.sh does that for you, and chains `combine` after it.
# Give the number of ranks to sbatch: an --ntasks in this file would overrule --ntasks-per-node.
#SBATCH --job-name=slit-sample
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

# Site set-up goes here, such as:  module load openmpi; source ~/slit/bin/activate
python=${SLIT_HPC_PYTHON:-python}
most_requeues=${SLIT_HPC_REQUEUES:-50}

if (($# < 2)); then
  echo "usage: sbatch --array=0-N sample.sbatch JOB DIR [options of sample]" >&2
  exit 2
fi

# The plug-in that suits the MPI library which mpi4py loads.
mpi=${SLIT_HPC_MPI:-}
if [[ -z $mpi ]]; then
  vendor='import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.get_vendor())'
  [[ $("$python" -c "$vendor" 2>/dev/null) == *"Open MPI"* ]] && mpi=pmix || mpi=pmi2
fi

# The ranks stop by themselves before the time limit. A signal to this shell is passed on to them.
# One task of an array has the array's own number, which by itself would name all of the tasks.
task=${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}${SLURM_ARRAY_TASK_ID:+_$SLURM_ARRAY_TASK_ID}
trap 'scancel --signal=USR1 "$task"' USR1
ended=
trap ended=yes TERM
srun --mpi="$mpi" --export=ALL --kill-on-bad-exit=0 --wait=60 \
  "$python" -m "slit_hpc.${SLIT_HPC_COMMAND:-sample}" "$1" --out "$2" "${@:3}" &
step=$!
while kill -0 "$step" 2>/dev/null; do wait "$step"; done
wait "$step"
status=$?
case $status in
75 | 138 | 143) ;; # stopped at a checkpoint, or by USR1 or TERM while a rank started or ended
*) exit "$status" ;;
esac

# A busy controller times out, so each question to it is asked several times.
patiently() {
  for pause in 2 5 10 0; do
    "$@" && return
    sleep "$pause"
  done
  return 1
}

# A job that was cancelled, or that SLURM is requeueing, is no longer RUNNING: leave it alone.
# Where the controller does not say, the TERM that such a job gets decides.
unset "${!SQUEUE_@}"
state=$(patiently squeue --noheader --states=all --jobs="$SLURM_JOB_ID" --format="%A %T" |
  sed -n "s/^$SLURM_JOB_ID //p")
[[ $state == RUNNING || -z $state$ended ]] || exit 75

if ((${SLURM_RESTART_COUNT:-0} >= most_requeues)); then
  echo "giving up after $most_requeues requeues: submit again, with a longer --time" >&2
  exit 75
fi
echo "requeueing job $SLURM_JOB_ID" >&2
patiently scontrol requeue "$task" || echo "could not requeue it: submit again to resume" >&2
exit 75
