#!/usr/bin/env bash
# Submit one array task for each r_pix of a job, and `combine` to run once all have finished.
set -euo pipefail

usage() {
  cat <<'TEXT'
usage: submit.sh JOB DIR [options of sbatch] [-- options of `slit-hpc sample`]
  e.g. submit.sh job.toml run --ntasks=8 --time=30 --partition=short -- --seed 1
Run it again to resume. The logs go to DIR/logs.
TEXT
}
case ${1:-} in -h | --help) usage && exit 0 ;; esac
(($# >= 2)) || { usage >&2 && exit 2; }

here=$(dirname "$(readlink -f "$0")")
job=$1 out=$2
shift 2
options=()
while (($#)) && [[ $1 != -- ]]; do options+=("$1") && shift; done
(($# == 0)) || shift
for word in "$@"; do
  if [[ $word == --r* ]]; then
    echo "error: $word would give every array task one r_pix; list them in $job" >&2
    exit 2
  fi
done

# The first Python that has slit_hpc: the chosen one, the active one, or that of `make install`.
candidates=(python python3 "$here/../.venv/bin/python")
[[ -z ${SLIT_HPC_PYTHON:-} ]] || candidates=("$SLIT_HPC_PYTHON")
found=
for python in "${candidates[@]}"; do
  found=$("$python" -c 'import sys, h5py, slit_hpc; print(sys.executable)' 2>/dev/null) && break
done
if [[ -z $found ]]; then
  echo "error: no Python with slit_hpc; activate its environment, or set SLIT_HPC_PYTHON" >&2
  exit 2
fi
export SLIT_HPC_PYTHON=$found

# This reads the whole job, so that a mistake shows now and not after the wait in the queue.
plan=$(env -u SLURM_STEP_NUM_TASKS -u SLURM_ARRAY_TASK_ID \
  "$found" -m slit_hpc.sample "$job" --out "$out" "$@" --dry-run --json)
count=$("$found" -c 'import json, sys; print(len(json.load(sys.stdin)["r_pix"]))' <<<"$plan")

# Four ranks, unless an option says how many. Where jobs inherit no variables, they still get ours.
ranks=(--ntasks=4) exported=${SBATCH_EXPORT:-ALL} passed=()
for ((i = 0; i < ${#options[@]}; i++)); do
  case ${options[i]} in
  -n* | --ntasks* | --tasks-per-node*) ranks=() ;;
  --export) exported=${options[i + 1]:-ALL} ;;
  --export=*) exported=${options[i]#*=} ;;
  esac
done
if [[ ,${exported^^}, != *,ALL,* ]]; then
  [[ ${exported^^} == NONE ]] && exported= || exported+=,
  passed=("--export=$exported$(IFS=, && echo "${!SLIT_HPC_*}")")
fi

mkdir -p "$out/logs"
logs=${out//%/%%}/logs
array=$(sbatch --parsable --array="0-$((count - 1))" --output="$logs/sample-%A_%a.log" \
  ${ranks[@]+"${ranks[@]}"} ${options[@]+"${options[@]}"} ${passed[@]+"${passed[@]}"} \
  "$here/sample.sbatch" "$job" "$out" "$@")
array=${array%%;*}

# Of the options, combine takes those that say where a job runs and who pays for it.
placement=()
for ((i = 0; i < ${#options[@]}; i++)); do
  case ${options[i]} in
  -[ApqMC] | --account | --partition | --qos | --clusters | --constraint | --reservation)
    placement+=("${options[@]:i:2}") ;;
  -[ApqMC]?* | --account=* | --partition=* | --qos=* | --clusters=* | --constraint=* | --reservation=*)
    placement+=("${options[i]}") ;;
  esac
done
combine=$(sbatch --parsable --dependency="afterok:$array" --kill-on-invalid-dep=yes \
  --output="$logs/combine-%j.log" ${placement[@]+"${placement[@]}"} ${passed[@]+"${passed[@]}"} \
  "$here/combine.sbatch" "$out")
echo "sample: array job $array, $count task(s)"
echo "combine: job ${combine%%;*}"
