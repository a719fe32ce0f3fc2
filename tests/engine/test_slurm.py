"""The Slurm job, with a stand-in for each program that it starts."""

import os
import subprocess
from pathlib import Path

import pytest
from distributed.system import MEMORY_LIMIT
from distributed.worker_memory import parse_memory_limit

JOB = Path(__file__).parents[2] / "cluster/slurm.sbatch"
PROGRAMS = {
    "dask": """while [ "$1" != --scheduler-file ]; do shift; done
        echo '{"address": "tcp://127.0.0.1:1"}' >"$2"; exec sleep 60""",
    "srun": 'echo "$@"',
    "bigrank": "true",
}


@pytest.mark.parametrize(
    ("given", "threads", "memory"),
    [
        ({"MEM_PER_NODE": 600, "NTASKS_PER_NODE": 2, "CPUS_PER_TASK": 8}, 8, 300 * 2**20),
        ({"MEM_PER_NODE": 600, "TASKS_PER_NODE": "2(x10),3(x2),1"}, 1, 200 * 2**20),
        ({"MEM_PER_CPU": 100, "NTASKS_PER_NODE": 2, "CPUS_PER_TASK": 4}, 4, 400 * 2**20),
        ({"MEM_PER_NODE": 0, "NTASKS_PER_NODE": 4}, 1, MEMORY_LIMIT // 4),
        ({}, 1, MEMORY_LIMIT),
    ],
)
def test_workers_start_with_whatever_slurm_sets(tmp_path, given, threads, memory):
    for name, script in PROGRAMS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    environment = {f"SLURM_{name}": str(value) for name, value in given.items()}
    environment |= {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SCHEDULER_HOST": "127.0.0.1"}
    words = subprocess.check_output(["bash", JOB, "r.zarr"], env=environment, text=True).split()
    assert int(words[words.index("--nthreads") + 1]) == threads
    limit = words[words.index("--memory-limit") + 1]
    assert parse_memory_limit(limit, threads, logger=None) == memory
