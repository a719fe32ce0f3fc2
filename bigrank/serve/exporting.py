"""A model as two Parquet files of vectors, whose inner products are its scores."""

import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bigrank.errors import InputError
from bigrank.ingest.arrow import from_numpy
from bigrank.io import contents, output_files, require_apart
from bigrank.io.chunk_cache import CHUNKS
from bigrank.io.places import Local, Place, place
from bigrank.model import Result
from bigrank.model.vectors import vector_factors
from bigrank.serve.predicting import gather
from bigrank.serve.streaming import table_of
from bigrank.serve.training import files_behind

FILES = ("rows.parquet", "cols.parquet")
FORMULA = "score = dot(rows.vector, cols.vector)"
_KEY, _VERSION = b"bigrank", 1
# The most numbers in one row group, and the most lines.
_GROUP, _GROUP_LINES = 2**20, 2**18


def export(
    model: Result, folder: str | os.PathLike[str], force: bool, memory: str | int | None
) -> dict[str, Any]:
    """`Model.export`. Returns the metadata that both files have."""
    if model.is_complex:
        raise InputError(
            "a complex model has no real vectors to export; read its U, s and V from the model"
        )
    target = place(folder)
    _check_folder(target, force)
    paths = [(target / name).path for name in FILES]
    for path in paths:
        require_apart(path, files_behind(model))
    about = _about(model)
    with CHUNKS.within(memory), _removed_if_empty(target), output_files(paths, force) as files:
        for axis, file in enumerate(files):
            _write(model, axis, file, about)
        _check_folder(target, force)
    return about


def _about(model: Result) -> dict[str, Any]:
    parts = ["sqrt(s) * U[i]"], ["sqrt(s) * V[j]"]
    if nonnegative := _is_nonnegative(model):
        parts = ["W[i]"], ["H[j]"]
    if model.frame is not None:
        parts = [f"({parts[0][0]}) @ frame"], [f"({parts[1][0]}) @ frame"]
    if _has_biases(model):
        parts[0].extend(["1", "mean + row_bias[i]"])
        parts[1].extend(["col_bias[j]", "1"])
    return {
        "kind": "export",
        "version": _VERSION,
        "export_id": uuid.uuid4().hex,
        "formula": FORMULA,
        "bias": "What is left to add to the product. It is 0, since the vectors hold the biases.",
        "row_vector": parts[0],
        "col_vector": parts[1],
        "differences": "The scores are not clipped. Unlike the product, recommend leaves out a "
        "row's seen columns, caps the columns with fewer than min_count entries, and has a "
        "fallback for a row without entries.",
        "dimensions": vector_factors(model, 0, np.empty(0, np.int64)).shape[1]
        + 2 * _has_biases(model),
        "dtype": _precision(model).name,
        "rows": model.occupied[0],
        "cols": model.occupied[1],
        "rank": model.rank,
        "implicit": model.implicit,
        "nonnegative": nonnegative,
        "mean": model.mean,
        "clip": model.clip,
    }


def _is_nonnegative(model: Result) -> bool:
    return model.posterior is not None and len(model.posterior.parts) > 0


def _has_biases(model: Result) -> bool:
    return not (_is_nonnegative(model) or (model.implicit and model.rank))


def _precision(model: Result) -> np.dtype:
    """Single if the model is, unless its values are too large, too small or too far from zero."""
    size = float(np.linalg.norm(model.s.astype(float))) / (model.shape[0] * model.shape[1]) ** 0.5
    size = model.data.get("std") or size
    fits = 1e-15 < size < 1e15 and (model.implicit or abs(model.mean) < 100 * size)
    return np.dtype(np.float32 if fits and model.cols.factors.dtype == np.float32 else np.float64)


def _write(model: Result, axis: int, file: IO[bytes], about: dict[str, Any]) -> None:
    ids, side = ((model.row_ids, model.rows), (model.col_ids, model.cols))[axis]
    width, dtype = about["dimensions"], about["dtype"]

    def table(at: np.ndarray) -> pa.Table:
        factors, vectors = vector_factors(model, axis, at), np.ones((len(at), width), dtype)
        vectors[:, : factors.shape[1]] = factors
        if _has_biases(model):
            vectors[:, -1 - axis] = gather(side.bias, side.known(at)) + (0 if axis else model.mean)
        return table_of(
            id=ids.labels(at),
            bias=np.zeros(len(at), dtype),
            vector=pa.FixedSizeListArray.from_arrays(from_numpy(vectors.ravel()), width),
        )

    schema = table(np.empty(0, np.int64)).schema.with_metadata({_KEY: json.dumps(about)})
    with pq.ParquetWriter(file, schema, use_dictionary=["bias"]) as writer:
        for span in filter(len, ids.occupied_spans(min(max(_GROUP // width, 1), _GROUP_LINES))):
            writer.write_table(table(span))


def _check_folder(target: Place, force: bool) -> None:
    """Refuse all but a new or empty folder and, with `force`, an earlier export."""
    # Hidden files are the staging folders, or what file managers leave. They stay as they are.
    names = sorted(name for name in target.names() if not name.startswith("."))
    foreign = [name for name in names if name not in FILES or not _is_exported(target / name)]
    if target.is_file() or foreign:
        what = f"holds {contents.listed(foreign)}" if foreign else "is a file"
        raise InputError(
            f"{target.path} {what}, which is not part of an export, so even --force does not "
            "replace it; choose another output"
        )
    if names and not force:
        raise InputError(
            f"{target.path} already exists; to replace it, use --force (in Python, force=True)"
        )


def _is_exported(file: Place) -> bool:
    with (
        suppress(OSError, ValueError, LookupError, TypeError, pa.ArrowException),
        _opened(file) as f,
    ):
        return json.loads(pq.read_metadata(f).metadata[_KEY])["kind"] == "export"
    return False


def _opened(file: Place) -> Any:
    if isinstance(file, Local):
        return open(file.path, "rb")
    import fsspec

    system, key = fsspec.core.url_to_fs(file.path)
    return system.open(key, "rb")


@contextmanager
def _removed_if_empty(target: Place) -> Iterator[None]:
    """A failed export leaves no new folder."""
    is_new = isinstance(target, Local) and not os.path.exists(target.path)
    try:
        yield
    finally:
        if is_new:
            target.prune()
