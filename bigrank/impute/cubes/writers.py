"""Writes a filled cube as NetCDF, Zarr or .npy, a box of whole chunks at a time."""

import json
import os
import posixpath
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from bigrank.engine import Engine, Needs
from bigrank.errors import BigrankError, InputError, require
from bigrank.impute.cubes.formats import (
    grid_of,
    in_boxes,
    portable,
    portable_attrs,
    portable_encoding,
)
from bigrank.impute.cubes.layers import XARRAY_BYTES, client_that_sees, task_cells
from bigrank.impute.cubes.packing import Packing
from bigrank.impute.cubes.scratch import ScratchCube
from bigrank.impute.cubes.source import ROOT, Cube
from bigrank.impute.filling.request import Request
from bigrank.ingest.tiles import Tile, shape_of, tiles
from bigrank.ingest.variables import Variable
from bigrank.io import Output, output_files, scratch_folder
from bigrank.io.places import UNFINISHED

_FORMATS = {".nc": "netcdf", ".nc4": "netcdf", ".zarr": "zarr", ".npy": "npy"}
_ZARR: dict[str, Any] = {"mode": "a", "zarr_format": 3, "consolidated": False, "compute": False}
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
    """The cube's groups, and what takes the place of its variable: `cells` as they are stored."""

    cube: Cube
    groups: dict[str, Any]
    cells: ScratchCube | Restored
    attrs: dict[Any, Any]
    encoding: dict[str, Any]


def rehearse(target: Target, cube: Cube) -> None:
    """Write a corner of everything else, to learn before a long fit what the format refuses."""
    if target.format == "npy":
        return
    with _explaining(target.path), _quietly(), scratch_folder() as folder:
        groups = {**cube.groups, cube.group: cube.groups[cube.group].drop_vars([cube.name])}
        corners = {path: portable(each.head(1), target.format, 1) for path, each in groups.items()}
        if target.format == "netcdf":
            _netcdf(str(folder / "corner.nc"), corners, "NETCDF4")
        else:
            _zarr(str(folder), corners)


def write(target: Target, content: Content, request: Request, budget: int) -> None:
    cube, cells = content.cube, task_cells(budget)
    if target.format == "npy":
        _npy(target.staged, content.cells, cells)
        return
    name = str(cube.name)
    with _explaining(target.path), _quietly():
        groups = {
            path: _filled(content, target.format, cells)
            if path == cube.group
            else portable(each, target.format, cells)
            for path, each in content.groups.items()
        }
        if target.format == "netcdf":
            with _as_path(target.staged) as path:
                _netcdf(path, groups, _netcdf_format(cube, target.path))
            return
        filled = groups[cube.group]
        _zarr(target.staged, groups | {cube.group: filled.drop_vars(name)})
        _create_array(target.staged, cube.group, filled[name], filled.attrs)
    _fill_zarr(target.staged, posixpath.join(cube.group, name), content, request, cells)


def _filled(content: Content, format: str, cells: int) -> Any:
    """The variable's own group, with all variables in their order."""
    import xarray

    cube, dataset = content.cube, content.groups[content.cube.group]
    variable = xarray.Variable(
        map(str, cube.variable.dims),
        in_boxes(content.cells, grid_of(content.encoding), cells),
        portable_attrs(content.attrs, format, content.cells.dtype),
        content.encoding,
    )
    others = portable(dataset.drop_vars([cube.name]), format, cells)
    result = others.assign({str(cube.name): variable})
    order = [str(key) for key in dataset.variables if str(key) in result.variables]
    result = result[list(dict.fromkeys([*order, *result.variables]))]
    result.encoding = portable_encoding(dataset)
    return result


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


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", f"Object at {UNFINISHED} is not recognized")
        warnings.filterwarnings("ignore", "String dimension naming mismatch")
        yield


def _npy(file: BinaryIO, array: Any, cells: int) -> None:
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    np.lib.format.write_array_header_1_0(file, header)
    for box in tiles(array.shape, None, cells):
        file.write(array[box].tobytes())


def _netcdf_format(cube: Cube, path: str) -> str:
    format = cube.netcdf_format
    if not format.startswith("NETCDF3"):
        return format
    # xarray would narrow the types that only the newest of the classic formats has.
    types = {each.dtype.str[1:] for each in cube.groups[ROOT].variables.values()}
    is_wide = format == "NETCDF3_64BIT_DATA" and types & {"i8", "u1", "u2", "u4", "u8"}
    return "NETCDF4" if is_wide or path.lower().endswith(".nc4") else format


def _netcdf(path: str, groups: dict[str, Any], format: str) -> None:
    """The library allows one writer, which takes a box at a time."""
    for number, (group, dataset) in enumerate(groups.items()):
        for each in dataset.variables.values():
            if each.dtype == np.float16:  # NetCDF has none.
                each.encoding["dtype"] = np.float32
        dataset.to_netcdf(
            path,
            "a" if number else "w",
            format,
            None if group == ROOT else group,
            "netcdf4",
            compute=False,
        ).compute(scheduler="synchronous")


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


def _zarr(path: str, groups: dict[str, Any]) -> None:
    import zarr

    # So that no chunk of zeros looks like a lost one.
    with zarr.config.set({"array.write_empty_chunks": True}):
        for group, dataset in groups.items():
            dataset.to_zarr(path, group=group, **_ZARR).compute(scheduler="synchronous")


def _create_array(path: str, group: str, array: Any, attrs: dict[str, Any]) -> None:
    """Its metadata alone, in a group that has its coordinates already."""
    others = [key for key in array.coords if key not in array.dims]
    if others and "coordinates" not in array.attrs:
        array.encoding.setdefault("coordinates", " ".join(others))
    alone = array.drop_vars(list(array.coords)).to_dataset().assign_attrs(attrs)
    alone.to_zarr(path, group=group, **_ZARR)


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
    with _quietly():
        # Without it xarray warns, and reads every array's metadata on its own.
        root = zarr.consolidate_metadata(path)
    # Last, since this is what marks the folder as complete and as bigrank's to replace.
    root.attrs["bigrank"] = json.dumps({"kind": "table", "version": 1})


def _write_box(box: Tile, array: Any, path: str, name: str) -> None:
    import zarr

    zarr.open_array(path, path=name, mode="r+", zarr_format=3)[box] = array[box]
