"""Fill a large cube under a memory budget, and print the peak memory, the time and the error.

    python scripts/bench_cube_memory.py --shape 1000 1000 1000 --memory 1GB
    python scripts/bench_cube_memory.py --shape 100000 100 100 --source steps.nc --output zarr

The cube is a smooth float32 field of low rank, with noise and with gaps shaped like clouds. Other
arguments, such as `--ordered time`, go to `bigrank complete`. The data are deleted afterwards.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

RANK, NOISE, GAPS = 8, 0.1, 0.4
# The cells that are made at a time, the clouds across a side, and the time steps that are scored.
BLOCK, CLOUDS, SAMPLE = 2**20, 12, 20
DIMS = ("time", "y", "x")


def truth(steps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The field at these time steps, without its noise."""
    rng, waves = np.random.default_rng(0), np.arange(1, RANK + 1)[:, None]

    def modes(positions: np.ndarray, period: float) -> np.ndarray:
        frequencies = waves * rng.uniform(0.7, 1.3, (RANK, 1)) / period
        return np.sin(2 * np.pi * (frequencies * positions + rng.random((RANK, 1))))

    in_time = 10 * modes(steps, 200) / waves
    y, x = (modes(np.arange(size), 2 * size) for size in shape[1:])
    return 280 + np.einsum("kt,ky->tyk", in_time, y) @ x


def clouds(step: int, shape: tuple[int, ...]) -> np.ndarray:
    """True in a time step's gaps: where a smooth random field is lowest."""
    y, x = (
        np.exp(-((np.linspace(0, CLOUDS - 1, size)[:, None] - np.arange(CLOUDS)) ** 2))
        for size in shape[1:]
    )
    cover = y @ np.random.default_rng([1, step]).normal(size=(CLOUDS, CLOUDS)) @ x.T
    return cover < np.quantile(cover.ravel()[:: max(1, cover.size // 9973)], GAPS)


def observed(steps: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    values = truth(steps, shape).astype(np.float32)
    values += NOISE * np.random.default_rng([2, steps[0]]).standard_normal(values.shape, np.float32)
    values[np.array([clouds(step, shape) for step in steps])] = np.nan
    return values


def make(path: Path, shape: tuple[int, ...]) -> None:
    height = max(1, BLOCK // math.prod(shape[1:]))
    steps = da.arange(shape[0], chunks=height)
    chunks, meta = (steps.chunks[0], *shape[1:]), np.empty((0, 0, 0), np.float32)
    cells = steps.map_blocks(observed, shape, new_axis=(1, 2), chunks=chunks, meta=meta)
    hours = ("time", np.arange(shape[0]), {"units": "hours since 2000-01-01"})
    dataset, step = xr.Dataset({"field": (DIMS, cells)}, {"time": hours}), (1, *shape[1:])
    if path.suffix == ".zarr":
        encoding = {"field": {"chunks": step}}
        writes = dataset.to_zarr(path, encoding=encoding, consolidated=False, compute=False)
    else:
        encoding = {"field": {"chunksizes": step} if path.stem == "steps" else {"contiguous": True}}
        writes = dataset.to_netcdf(path, encoding=encoding, compute=False)
    writes.compute(scheduler="synchronous")


def run(arguments: list[str]) -> tuple[dict[str, object], int, float]:
    """What the command reports, the peak bytes of its largest process, and its seconds."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "bigrank", "complete", *arguments, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout is not None
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"bigrank complete ended with the code {process.returncode}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return json.loads(printed), peak, time.perf_counter() - started


def rmse(path: Path, shape: tuple[int, ...]) -> float:
    """In the gaps of some time steps, against the field without its noise."""
    errors = []
    with xr.open_dataset(path) as filled:
        for step in np.unique(np.linspace(0, shape[0] - 1, SAMPLE).astype(int)):
            error = filled.field[step].values - truth(np.array([step]), shape)[0]
            errors.append(np.mean(error[clouds(step, shape)] ** 2))
    return math.sqrt(np.mean(errors))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--shape", type=int, nargs=3, default=[100, 500, 500], metavar=DIMS)
    parser.add_argument("--memory", default="1GB")
    parser.add_argument(
        "--source",
        choices=["contiguous.nc", "steps.nc", "steps.zarr"],
        default="contiguous.nc",
        help="steps: a chunk for each time step",
    )
    parser.add_argument("--output", choices=["nc", "zarr"], default="nc")
    parser.add_argument("--folder", help="where the data go; by default in TMPDIR")
    args, others = parser.parse_known_args()
    shape = tuple(args.shape)
    with tempfile.TemporaryDirectory(dir=args.folder) as folder:
        source, output = Path(folder, args.source), Path(folder, f"filled.{args.output}")
        make(source, shape)
        done, peak, seconds = run(
            [str(source), "-o", str(output), "--memory", args.memory, *others]
        )
        print(
            f"{' x '.join(map(str, shape))} ({4 * math.prod(shape) / 1e6:,.0f} MB), {args.source} "
            f"to .{args.output}, --memory {args.memory}: peak {peak / 1e6:,.0f} MB, "
            f"{seconds:,.0f} s, rank {done['rank']}, RMSE {rmse(output, shape):.4f} (noise {NOISE})"
        )


if __name__ == "__main__":
    main()
