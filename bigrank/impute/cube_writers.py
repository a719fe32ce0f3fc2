"""Writes a filled cube as NetCDF, Zarr or .npy, a box of whole chunks at a time."""

import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bigrank.engine import Engine, Needs
from bigrank.errors import BigrankError, InputError, require
from bigrank.impute.cube_formats import grid_of, in_boxes, portable, portable_attrs
from bigrank.impute.cube_layers import XARRAY_BYTES, client_that_sees, task_cells
from bigrank.impute.cube_packing import Packing
from bigrank.impute.cube_scratch import ScratchCube
from bigrank.impute.request import Request
from bigrank.ingest.tiles import Tile, shape_of, tiles
from bigrank.ingest.variables import Variable
from bigrank.io import Output, output_files, scratch_folder

_FORMATS = {".nc": "netcdf", ".nc4": "netcdf", ".zarr": "zarr", ".npy": "npy"}
# A box is held this many times over, on its way from the scratch files into compressed chunks.
_COPIES = 6


def format_of(path: str) -> str | None:
    return _FORMATS.get(os.path.splitext(path.rstrip("/"))[1].lower())


class Target(NamedTuple):
    """An output that has been claimed: a folder to write a Zarr in, or else an open file."""

    path: str
    format: str
    staged: Any


def claim(paths: Mapping[int, str], force: bool, stack: ExitStack) -> dict[int, Target]:
    """Refuse outputs that cannot be written. `stack` publishes them, once all are complete."""
    formats = {kind: format_of(path) or "" for kind, path in paths.items()}
    if "netcdf" in formats.values():
        require("netCDF4", "xarray", "writing NetCDF")
    files = [kind for kind in paths if formats[kind] != "zarr"]
    staged: dict[int, Any] = {
        kind: stack.enter_context(Output(paths[kind], force, "table")).staging
        for kind in paths
        if kind not in files
    }
    opened = stack.enter_context(output_files([paths[kind] for kind in files], force))
    staged |= zip(files, opened, strict=True)
    return {kind: Target(path, formats[kind], staged[kind]) for kind, path in paths.items()}


@dataclass(frozen=True)
class Restored:
    """Filled codes, with the source's own in the observed cells, where decoding loses digits."""

    filled: ScratchCube
    source: Variable
    packing: Packing

    @property
    def shape(self) -> tuple[int, ...]:
        return self.filled.shape

    @property
    def dtype(self) -> np.dtype:
        return self.filled.dtype

    def __getitem__(self, box: Tile) -> np.ndarray:
        filled, own = self.filled[box], np.asarray(self.source.array[box])
        is_observed = self.packing.encoded(self.source.decoded(own).astype(float)) == filled
        return np.where(is_observed, own, filled)


class Content(NamedTuple):
    """A Dataset, and the variable to put in it under `name`: `cells` are as they are stored."""

    dataset: Any
    name: Any
    cells: ScratchCube | Restored
    attrs: dict[Any, Any]
    encoding: dict[str, Any]


def write(target: Target, content: Content, request: Request, budget: int) -> None:
    cells = task_cells(budget)
    if target.format == "npy":
        _npy(target.staged, content.cells, cells)
        return
    import xarray

    dataset, name = content.dataset, str(content.name)
    with _explaining(target.path):
        result = portable(dataset.drop_vars([content.name]), target.format, cells)
        variable = xarray.Variable(
            map(str, dataset[content.name].dims),
            in_boxes(content.cells, grid_of(content.encoding), cells),
            portable_attrs(content.attrs, target.format, content.cells.dtype),
            content.encoding,
        )
        result = result.assign({name: variable})
        order = [str(key) for key in dataset.variables if str(key) in result.variables]
        result = result[list(dict.fromkeys([*order, *result.variables]))]
        if target.format == "netcdf":
            _netcdf(target, result, dataset.encoding)
            return
        _create_zarr(target.staged, result, name)
    _fill_zarr(target.staged, name, content, request, cells)


@contextmanager
def _explaining(path: str) -> Iterator[None]:
    """xarray and NetCDF's library have no errors of their own."""
    try:
        yield
    except BigrankError:
        raise
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"cannot write {path}: {error}") from error
    except RuntimeError as error:
        raise BigrankError(f"cannot write {path} ({error}); is its disk full?") from error


def _npy(file: BinaryIO, array: Any, cells: int) -> None:
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for box in tiles(array.shape, None, cells):
        file.write(array[box].tobytes())


def _netcdf(target: Target, dataset: Any, settings: dict[str, Any]) -> None:
    format = settings.get("format", "NETCDF4")
    # xarray would narrow the types that only the newest of the classic formats has.
    types = {each.dtype.str[1:] for each in dataset.variables.values()}
    is_wide = format == "NETCDF3_64BIT_DATA" and types & {"i8", "u1", "u2", "u4", "u8"}
    if is_wide or (format.startswith("NETCDF3") and target.path.lower().endswith(".nc4")):
        format = "NETCDF4"
    unlimited = [dim for dim in dataset.dims if dim in (settings.get("unlimited_dims") or ())]
    with _as_path(target.staged) as path:
        options = {"format": format, "engine": "netcdf4", "unlimited_dims": unlimited}
        dataset.to_netcdf(path, compute=False, **options).compute(scheduler="synchronous")


@contextmanager
def _as_path(file: BinaryIO) -> Iterator[str]:
    """NetCDF's library writes only to a path on a disk."""
    name = getattr(file, "name", None)
    if isinstance(name, str) and os.path.isfile(name):
        yield name
        return
    with scratch_folder() as folder:
        yield str(folder / "filled.nc")
        with open(folder / "filled.nc", "rb") as written:
            shutil.copyfileobj(written, file, 2**23)


def _create_zarr(path: str, dataset: Any, name: str) -> None:
    """Everything but the cells of the variable `name`."""
    options = {"mode": "a", "zarr_format": 3, "consolidated": False, "compute": False}
    dataset.drop_vars(name).to_zarr(path, **options).compute(scheduler="synchronous")
    alone = dataset[[name]]
    others = [key for key in alone.coords if key not in alone.dims]
    if others and "coordinates" not in alone[name].attrs:
        alone[name].encoding.setdefault("coordinates", " ".join(others))
    alone.drop_vars(list(alone.coords)).to_zarr(path, **options)


def _fill_zarr(path: str, name: str, content: Content, request: Request, cells: int) -> None:
    import zarr

    array = content.cells
    boxes = list(tiles(array.shape, grid_of(content.encoding), cells))
    size = int(np.prod(shape_of(boxes[0]))) * array.dtype.itemsize
    # Only this process is sure to see the source.
    client = None if isinstance(array, Restored) else client_that_sees(request.client, path)
    with Engine(client, memory=request.memory) as engine:
        engine.reserve(Needs(XARRAY_BYTES, _COPIES * size))
        list(engine.map(_write_box, boxes, array, path, name))
    with warnings.catch_warnings():
        # Without it xarray warns, and reads every array's metadata on its own.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        root = zarr.consolidate_metadata(path)
    # Last, since this is what marks the folder as complete and as bigrank's to replace.
    root.attrs["bigrank"] = {"kind": "table", "version": 1}


def _write_box(box: Tile, array: Any, path: str, name: str) -> None:
    import zarr

    zarr.open_array(path, path=name, mode="r+", zarr_format=3)[box] = array[box]
