#!/usr/bin/env bash
# Fits on Slurm, with one worker for each task. Submit it from the environment that has bigrank:
#
#   sbatch cluster/slurm.sbatch /shared/ratings.zarr --rank 20
#
# The arguments go to `bigrank fit`. Options of sbatch before the file's name override those below.
# BIGRANK_JOB names what runs in place of `bigrank fit --resume`, such as cluster/nightly.py.
# Two minutes before its time limit the job saves a checkpoint and requeues itself.
#
#SBATCH --job-name=bigrank
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

export DASK_LOGGING__DISTRIBUTED=${DASK_LOGGING__DISTRIBUTED:-warning}

# Slurm sets most of its variables only for the options that the job was given.
cpus=${SLURM_CPUS_PER_TASK:-1}
# The most tasks on one node, from a list such as "2(x3),1".
tasks=$(tr , '\n' <<<"${SLURM_NTASKS_PER_NODE:-${SLURM_TASKS_PER_NODE:-1}}" | sort -n | tail -1)
tasks=${tasks%%(*}
if ((${SLURM_MEM_PER_NODE:-0})); then
    memory=$((SLURM_MEM_PER_NODE / tasks))MiB
elif ((${SLURM_MEM_PER_CPU:-0})); then
    memory=$((SLURM_MEM_PER_CPU * cpus))MiB
else
    # Dask takes a fraction to be one of the node's memory, or of its control group's limit.
    memory=$((1000000 / tasks))e-6
fi

folder=$(mktemp -d)
children=()
trap 'kill "${children[@]}" 2>/dev/null || true; wait; rm -rf "$folder"' EXIT

# Set SCHEDULER_HOST to use another network than the one that this node's name resolves to.
dask scheduler --host "${SCHEDULER_HOST:-$(hostname)}" --port 0 \
    --scheduler-file "$folder/scheduler.json" --no-dashboard --dashboard-address 127.0.0.1:0 &
children+=($!)
until address=$(grep -m1 -osE '(tcp|tls)://[^"]+' "$folder/scheduler.json"); do
    kill -0 "${children[0]}"
    sleep 0.2
done

# The workers end when the scheduler does. The loss of one does not end the others.
srun --cpus-per-task="$cpus" --no-kill --kill-on-bad-exit=0 --wait=0 \
    dask worker "$address" --nthreads "$cpus" --memory-limit "$memory" \
    --death-timeout 60 --no-dashboard --dashboard-address 127.0.0.1:0 &

read -ra job <<<"${BIGRANK_JOB:-bigrank fit --resume}"
"${job[@]}" "$@" --scheduler "$address" &
fit=$!
out_of_time=
trap 'kill -TERM "$fit" 2>/dev/null || true' TERM
trap 'out_of_time=yes; kill -TERM "$fit" 2>/dev/null || true' USR1
# A signal ends `wait` early, while the fit is still saving its checkpoint.
while kill -0 "$fit" 2>/dev/null; do wait "$fit" || true; done
status=0
wait "$fit" || status=$?
if [[ $out_of_time && $status != 0 ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
