"""Hide clouds or hours of a temperature cube, and compare ways to fill it. See docs/cubes.md."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from bench_impute import data_folder
from benchmarks.gaps import clouds, dineof, interpolated, outages

GAPS = {
    "40% in clouds, new each hour": lambda shape, seed: clouds(shape, 0.4, seed),
    "40% in clouds that last": lambda shape, seed: clouds(shape, 0.4, seed, hours=3),
    "10% in runs of 3 whole hours": lambda shape, seed: outages(shape, 0.1, seed),
}


def by_bigrank(gapped, folder, *options):
    """The fills and their deviations, from NetCDF to NetCDF, and the seconds of the command."""
    source, filled, std = (Path(folder, name) for name in ("in.nc", "filled.nc", "std.nc"))
    gapped.to_netcdf(source)
    command = [sys.executable, "-m", "bigrank", "complete", source, "-o", filled, "--std", std]
    started = time.perf_counter()
    subprocess.run([*command, "--force", *options], check=True, capture_output=True)
    seconds = time.perf_counter() - started
    return xr.load_dataarray(filled).values, xr.load_dataarray(std).values, seconds


def draw(path, truth, hidden, filled, std):
    """The hour whose error is the median one, among those with about the usual share hidden."""
    import matplotlib.pyplot as plt

    usual = np.flatnonzero(abs(hidden.mean(axis=(1, 2)) - hidden.mean()) < 0.05)
    hour = usual[
        np.argsort(((filled - truth.values)[usual] ** 2).sum(axis=(1, 2)))[len(usual) // 2]
    ]
    field = truth[hour].drop_attrs()
    figure, panels = plt.subplots(1, 4, figsize=(11, 2.7), layout="constrained", sharey=True)
    shown = field.where(~hidden[hour]), filled[hour], field, std[hour]
    titles = "Observed", "Filled", "Truth", "Standard deviation"
    for panel, values, title in zip(panels, shown, titles, strict=True):
        scale = {"cmap": "RdYlBu_r", "vmin": field.min(), "vmax": field.max()}
        scale = {"cmap": "Greys"} if panel is panels[-1] else scale
        image = panel.pcolormesh(field.longitude, field.latitude, values, **scale)
        panel.set(title=title, xlabel="longitude", facecolor="0.6")
        if panel in panels[2:]:
            figure.colorbar(image, label="K")
    panels[0].set_ylabel("latitude")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="of the gaps")
    parser.add_argument("--picture", help="draw an hour under lasting clouds into this file")
    options = parser.parse_args()
    truth = xr.load_dataarray(data_folder() / "era5" / "t2m.nc")
    names = (
        "bigrank",
        "its 90% intervals hold",
        "seconds",
        "both with `--ordered none`",
        "DINEOF (rank)",
    )
    print(f"| hidden | {' | '.join(names)} | interpolation |\n" + "| --- " * 7 + "|")
    for name, gaps_of in GAPS.items():
        hidden = gaps_of(truth.shape, options.seed)
        gapped = truth.copy(data=np.where(hidden, np.nan, truth))

        def rmse(filled, hidden=hidden):
            return f"{np.sqrt(np.mean((filled - truth.values)[hidden] ** 2)):.3f}"

        def held(filled, std, hidden=hidden):
            return f"{np.mean((abs(filled - truth.values) <= 1.645 * std)[hidden]):.1%}"

        with tempfile.TemporaryDirectory() as folder:
            filled, std, seconds = by_bigrank(gapped, folder)
            plain = by_bigrank(gapped, folder, "--ordered", "none")
        assert np.array_equal(filled[~hidden], truth.values[~hidden])
        # DINEOF chooses its rank on the gaps of other hours, laid over every eighth hour.
        tried = np.roll(hidden, 100, axis=0) & (np.arange(len(hidden)) % 8 == 0)[:, None, None]
        # It has nothing but means for an hour with no values.
        other = dineof(gapped.values, tried) if not hidden.all(axis=(1, 2)).any() else None
        cells = rmse(filled), held(filled, std), f"{seconds:.0f}"
        cells += (
            f"{rmse(plain[0])}, {held(*plain[:2])}",
            f"{rmse(other[0])} ({other[1]})" if other else "",
        )
        print(f"| {name} | {' | '.join(cells)} | {rmse(interpolated(gapped.values))} |", flush=True)
        if options.picture and name.endswith("last"):
            draw(options.picture, truth, hidden, filled, std)


if __name__ == "__main__":
    main()
