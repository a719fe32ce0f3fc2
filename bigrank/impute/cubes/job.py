"""`complete` for an xarray object, a NetCDF file or a Zarr with named dimensions.

The cube is unfolded into a store, and fitted. Each layer is then computed by runs of the store's
rows into scratch files, from which it is written by the output's own chunks.
"""

import math
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import Any

from bigrank.engine import Engine
from bigrank.engine.workspace import Workspace
from bigrank.errors import InputError, warn
from bigrank.impute.cubes.axes import Axes, arrange
from bigrank.impute.cubes.formats import grid_of, storage_of
from bigrank.impute.cubes.gaps import Unobserved, check_gaps, find_unobserved, warn_of_empty_records
from bigrank.impute.cubes.layers import (
    CubeLayer,
    Tally,
    client_that_sees,
    compute_in_memory,
    compute_in_scratch,
    task_cells,
)
from bigrank.impute.cubes.packing import (
    Packing,
    float_type,
    is_encoded,
    is_reversible,
    packing_of,
)
from bigrank.impute.cubes.results import DESCRIBING, as_object, attributes
from bigrank.impute.cubes.scratch import as_dask
from bigrank.impute.cubes.source import Cube, cube_of
from bigrank.impute.cubes.writers import (
    Content,
    Restored,
    Target,
    claim,
    format_of,
    rehearse,
    write,
)
from bigrank.impute.filling.filler import fit_filler
from bigrank.impute.filling.layers import STD, Filler
from bigrank.impute.filling.request import Request
from bigrank.ingest.batches import counted, quoted
from bigrank.ingest.datasets import open_variables
from bigrank.ingest.files import find_files
from bigrank.ingest.job import Job
from bigrank.ingest.labelled import Labelled, labelled_matrix
from bigrank.ingest.netcdf import is_netcdf
from bigrank.ingest.objects import is_path, library_of
from bigrank.ingest.options import ReadOptions
from bigrank.ingest.sources import is_store, positional_store
from bigrank.ingest.tiles import shape_of, tiles
from bigrank.store import COLS, ROWS, Store


def open_cube(source: Any, reading: dict[str, Any], outputs: dict[int, str | None]) -> Cube | None:
    """The cube in `source`, or None if that is to be read as a table."""
    if reading.get("layout") == "triples" or is_store(source):
        return None
    job = Job(ReadOptions(**reading))
    if is_path(source):
        file, *others = find_files(source, job)
        if not (file.open is None or is_netcdf(file)):
            return None
        if others:
            raise InputError(
                f"{source} is several files, and a cube to fill must be one; in Python, pass "
                "what xarray.open_mfdataset makes of them"
            )
        source = file
    elif not library_of(source) & {"xarray", "zarr"}:
        return None
    with ExitStack() as files:
        # Its warnings wait, since a table is opened again.
        whole = open_variables(source, opening := job.fork(), files)
        matrix = labelled_matrix(whole, whole.name, job.options)
        if matrix is None or _is_table(matrix, list(outputs.values())):
            return None
        job.join(opening.account())
        _check(matrix, reading, list(outputs.values()))
        cube = cube_of(source, whole, matrix, reading, files)
        return replace(cube, files=files.pop_all())


def _is_table(matrix: Labelled, paths: list[str | None]) -> bool:
    if len(matrix.dims) > 2:
        return False
    formats = {None if path is None else format_of(path) for path in paths}
    is_bare = matrix.format == "Zarr" and not matrix.coordinates and "netcdf" not in formats
    # A bare array comes back as one, and is written even without xarray.
    if is_bare and (None in paths or not find_spec("xarray")):
        return True
    return None not in paths and not formats & {"netcdf", "zarr"}


def _check(matrix: Labelled, reading: dict[str, Any], paths: list[str | None]) -> None:
    if reading.get("skip_columns"):
        raise InputError("--keep and --skip-columns are for files and frames with columns")
    for path in paths:
        if path is not None and format_of(path) is None:
            if len(matrix.dims) == 2:
                raise InputError(f"beside NetCDF or Zarr, {path} must be a .nc, .zarr or .npy too")
            raise InputError(
                f"{matrix.cells.name} has the dimensions {', '.join(map(quoted, matrix.dims))}, "
                f"which {'standard output' if path == '-' else path} cannot hold; name a .nc or "
                ".npy file, or a .zarr folder" + " with -o" * (path == "-")
            )


def complete_cube(
    cube: Cube, request: Request, ordered: str | None, outputs: dict[int, str | None], force: bool
) -> tuple[dict[int, Any], dict[str, Any]]:
    """Fill a cube. Returns the layers that have no path, by kind, and what was done."""
    paths = {kind: path for kind, path in outputs.items() if path is not None}
    with ExitStack() as publishing, cube.files:
        axes = arrange(cube.matrix, ordered, cube.reading.get("row_dims") is not None)
        targets = claim(paths, force, publishing)
        for target in {target.format: target for target in targets.values()}.values():
            rehearse(target, cube)
        store = positional_store(
            axes.matrix, cube.reading, request.memory, request.client, request.beside
        )
        client = client_that_sees(request.client, store.path)
        with Engine(client, memory=request.memory) as engine:
            unobserved = find_unobserved(axes, store, engine)
            keeps_gaps = check_gaps(axes, store, unobserved)
            packing = packing_of(cube.matrix.cells, store, keeps_gaps, engine)
        filler = fit_filler(store, request, axes.name_of, axes.arrangement)
        warn_of_empty_records(axes, filler.arrangement, store, unobserved)
        request = replace(request, client=client)
        fitted = _Fitted(cube, axes, store, filler, unobserved, packing, request)
        objects, tallies = {}, {}
        for kind in outputs:
            if kind in targets:
                tallies[kind] = fitted.write(kind, targets[kind])
            else:
                objects[kind], tallies[kind] = fitted.as_object(kind, len(outputs))
        tally = next(tally for kind, tally in tallies.items() if kind != STD)
        _warn_of_clipping(axes, packing, tallies)
    records, (m, n) = axes.arrangement.records, store.shape
    counts = {"rows": store.shape[records], "cols": store.shape[1 - records]}
    counts |= {"filled": m * n - store.entries - tally.unfilled, "unfilled": tally.unfilled}
    transforms = {name: [str(cube.name)] for name in filler.summary["transforms"]}
    return objects, {**counts, "kept": [], **filler.summary, "transforms": transforms}


def _warn_of_clipping(axes: Axes, packing: Packing, tallies: dict[int, Tally]) -> None:
    """Of the fills, or else of the first draw that has any."""
    for kind, (_, clipped, first) in tallies.items():
        if first is not None:
            cell = ", ".join(map(axes.name_of, (ROWS, COLS), first))
            warn(
                f"{counted(clipped, 'fill')}{f' of draw {kind}' * (kind > 0)} had to be clipped to "
                "{:.7g} to {:.7g}, which is all that the variable's ".format(*packing.limits())
                + f"type, packing and valid range allow; the first: {cell}"
            )
            return


@dataclass(frozen=True)
class _Fitted:
    """Gives the layers of a cube."""

    cube: Cube
    axes: Axes
    store: Store
    filler: Filler
    unobserved: Unobserved | None
    packing: Packing
    request: Request

    def as_object(self, kind: int, count: int) -> tuple[Any, Tally]:
        """It is lazy if the source is a Dask array, or if `count` layers exceed the budget."""
        layer, unfolding = self._layer(kind, encoded=False), self.axes.unfolding
        chunks, shape = self.cube.dask_chunks, unfolding.shape
        with self._engine() as engine:
            if chunks is None and count * math.prod(shape) * layer.dtype.itemsize <= engine.budget:
                values, tally = compute_in_memory(layer, unfolding, engine)
            else:
                box = next(tiles(shape, chunks, 1 if chunks else task_cells(engine.budget)))
                space = Workspace(None, shared=False)
                scratch, tally = compute_in_scratch(layer, unfolding, box, engine, space)
                values = as_dask(scratch, chunks or shape_of(box))
        return as_object(self.cube, kind, layer.packing, values), tally

    def write(self, kind: int, target: Target) -> Tally:
        with closing(Workspace(self.request.beside, self.request.client is not None)) as space:
            return self._write(kind, target, space)

    def _write(self, kind: int, target: Target, space: Workspace) -> Tally:
        cube, source, unfolding = self.cube, self.cube.matrix.cells, self.axes.unfolding
        layer, like = self._layer(kind, target.format != "npy"), cube.variable
        packing, storage = layer.packing, storage_of(like, target.format)
        with self._engine() as engine:
            box = next(tiles(unfolding.shape, grid_of(storage), task_cells(engine.budget)))
            scratch, tally = compute_in_scratch(layer, unfolding, box, engine, space)
        is_same_type = packing.dtype == source.array.dtype and layer.encoded and kind != STD
        is_lossy = is_same_type and is_encoded(source) and not is_reversible(source, packing)
        encoding = storage | {key: like.encoding[key] for key in DESCRIBING if key in like.encoding}
        if len(packing.marks):
            encoding |= {"fill_value": packing.marks.view(packing.dtype)[0]}
        if "_FillValue" not in packing.attrs and (len(packing.marks) or not tally.unfilled):
            encoding["_FillValue"] = None
        content = Content(
            cube,
            {cube.group: cube.alone()} if kind == STD else cube.groups,
            Restored(scratch, source, packing) if is_lossy else scratch,
            attributes(cube, kind, packing) | packing.stored_attrs,
            encoding,
        )
        try:
            write(target, content, self.request, engine.budget)
        finally:
            scratch.discard()
        return tally

    def _layer(self, kind: int, encoded: bool) -> CubeLayer:
        floats = float_type(self.cube.matrix.cells)
        packing = Packing(floats) if kind == STD else self.packing
        layer, dtype = self.filler.layer(self.store, kind), packing.dtype if encoded else floats
        return CubeLayer(layer, self.store, self.unobserved, packing, encoded, dtype)

    def _engine(self) -> Engine:
        engine = Engine(self.request.client, memory=self.request.memory)
        engine.check(self.store.path, partial(self.store.offsets, ROWS, 0))
        return engine
