#!/usr/bin/env bash
# Fits on plain hosts: the scheduler and the driver here, and one worker on each other host.
#
#   cluster/hosts.sh THIS_HOST WORKER_HOST... -- /shared/ratings.zarr --rank 20
#
# THIS_HOST is this machine's name or address on the network that the workers share.
# What follows -- goes to `bigrank fit`. Run the same command again to resume.
#
# BIGRANK_JOB  what runs in place of `bigrank fit --resume`, such as cluster/nightly.py
# SSH          the command that reaches a host. Default: ssh -o BatchMode=yes
# DASK         the path of `dask` on the worker hosts. Default: the same as here
# WORKER       more options for `dask worker`, such as "--nthreads 8 --memory-limit 32GB"
set -euo pipefail

hosts=()
while (($#)) && [[ $1 != -- ]]; do
    hosts+=("$1")
    shift
done
if ((${#hosts[@]} < 2 || $# < 2)); then
    echo "usage: $0 THIS_HOST WORKER_HOST... -- STORE [OPTIONS OF bigrank fit]" >&2
    exit 2
fi
shift
if ! here=$(command -v dask); then
    echo "error: no dask command; activate the environment that has bigrank" >&2
    exit 2
fi
read -ra ssh <<<"${SSH:-ssh -o BatchMode=yes}"
read -ra job <<<"${BIGRANK_JOB:-bigrank fit --resume}"
read -ra worker <<<"${WORKER:-}"
export DASK_LOGGING__DISTRIBUTED=${DASK_LOGGING__DISTRIBUTED:-warning}

# Each child gets a process group, so that Ctrl-C stops the fit before it stops the cluster.
set -m
folder=$(mktemp -d)
children=()
# A scheduler that closes takes its workers with it.
trap 'kill "${children[@]}" 2>/dev/null || true; wait; rm -rf "$folder"' EXIT

dask scheduler --host "${hosts[0]}" --port 0 --scheduler-file "$folder/scheduler.json" \
    --no-dashboard --dashboard-address 127.0.0.1:0 </dev/null &
children+=($!)
until address=$(grep -m1 -osE '(tcp|tls)://[^"]+' "$folder/scheduler.json"); do
    if ! kill -0 "${children[0]}" 2>/dev/null; then
        echo "error: the scheduler could not start on ${hosts[0]}" >&2
        exit 1
    fi
    sleep 0.2
done

start=$(printf '%q ' exec env "DASK_LOGGING__DISTRIBUTED=$DASK_LOGGING__DISTRIBUTED" \
    "${DASK:-$here}" worker "$address" --death-timeout 60 \
    --no-dashboard --dashboard-address 127.0.0.1:0 "${worker[@]}")
# A worker listens only on the address at which ssh reached it.
start="read -r _ _ own _ <<<\"\$SSH_CONNECTION\"; $start \${own:+--host \$own}"
for host in "${hosts[@]:1}"; do
    "${ssh[@]}" "$host" bash <<<"$start" &
    children+=($!)
done

"${job[@]}" "$@" --scheduler "$address" </dev/null &
fit=$!
set +m
trap 'kill -TERM "$fit" 2>/dev/null || true' INT TERM HUP
# A signal ends `wait` early, while the fit is still saving its checkpoint.
while kill -0 "$fit" 2>/dev/null; do wait "$fit" || true; done
wait "$fit"
