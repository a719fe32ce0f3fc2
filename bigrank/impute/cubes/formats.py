"""Makes a Dataset fit for NetCDF or for Zarr: its types, attributes, chunks and compression."""

import json
import math
from typing import Any

import numpy as np

from bigrank.impute.cubes.packing import VALID
from bigrank.impute.cubes.scratch import as_dask
from bigrank.ingest.tiles import shape_of, tiles
from bigrank.store.spelling import spelling

# The cells in a chunk that we choose, and the most that we take over from Dask's chunks.
_CHUNK, _LARGEST_CHUNK = 2**20, 2**23
# A variable of fewer cells is read whole.
_SMALL = 2**18
# How NetCDF compresses, and how Zarr does.
_NETCDF = ("zlib", "zstd", "bzip2", "compression", "complevel", "shuffle", "fletcher32")
_ZARR = ("compressors", "filters", "serializer")
# The rest of what says how a variable is stored. Quantising again could change observed cells.
_STORAGE = (
    *("chunks", "chunksizes", "preferred_chunks", "shards", "contiguous", "original_shape"),
    *("source", "compressor", "compression_opts", "chunk_key_encoding", "fill_value", "endian"),
    *("szip", "szip_coding", "szip_pixels_per_block", "blosc", "blosc_shuffle"),
    *("least_significant_digit", "significant_digits", "quantize_mode"),
)


def storage_of(variable: Any, format: str) -> dict[str, Any]:
    """The encoding that keeps a variable's chunks and compression, as far as `format` has them."""
    encoding, chunks = variable.encoding, _chunks(variable)
    if format == "netcdf":
        return _netcdf_compression(encoding) | ({"chunksizes": chunks} if chunks else {})
    if format != "zarr":
        return {}
    storage = _zarr_compression(encoding)
    if variable.ndim and variable.size:
        storage["chunks"] = chunks or shape_of(next(tiles(variable.shape, None, _CHUNK)))
    shards = encoding.get("shards")
    # A shard is written whole, so it must fit in a task.
    if shards and chunks == encoding.get("chunks") and math.prod(shards) <= _LARGEST_CHUNK:
        storage["shards"] = shards
    return storage


def grid_of(storage: dict[str, Any]) -> tuple[int, ...] | None:
    """The shape of the boxes that are written whole."""
    return storage.get("shards") or storage.get("chunks") or storage.get("chunksizes")


def _chunks(variable: Any) -> tuple[int, ...] | None:
    encoding = variable.encoding
    chunks = encoding.get("chunks") or encoding.get("chunksizes")
    # These name their dimensions, and so are still right after a transposition.
    if chunks and set(variable.dims) <= set(by_name := encoding.get("preferred_chunks", {})):
        chunks = [by_name[dim] for dim in variable.dims]
    if np.ndim(chunks) != 1 or len(chunks) != variable.ndim:
        chunks = [max(lengths) for lengths in variable.chunks or ()]
        chunks = chunks if math.prod(chunks) <= _LARGEST_CHUNK else []
    if not chunks or not variable.size:
        return None
    return tuple(int(min(pair)) for pair in zip(chunks, variable.shape, strict=True))


def _codec(encoding: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The name and the settings of a Zarr's compressor, of either version."""
    for codec in encoding.get("compressors") or ():
        if hasattr(codec, "get_config"):
            return codec.codec_id, codec.get_config()
        if (described := codec.to_dict())["name"] != "crc32c":
            return described["name"], described.get("configuration", {})
    return "", {}


def _netcdf_compression(encoding: dict[str, Any]) -> dict[str, Any]:
    name, settings = _codec(encoding)
    if name or encoding.get("szip") or encoding.get("blosc"):
        # Only zlib is in every build of the library.
        level = settings.get("level", 4) if name in ("gzip", "zlib") else 1
        return {"zlib": True, "complevel": level, "shuffle": True}
    kept = {key: encoding[key] for key in _NETCDF if key in encoding}
    if method := next((key for key in ("zstd", "bzip2") if kept.pop(key, False)), None):
        kept["compression"] = method
    return kept


def _zarr_compression(encoding: dict[str, Any]) -> dict[str, Any]:
    from zarr.abc.codec import Codec
    from zarr.codecs import BloscCodec, GzipCodec, ZstdCodec

    codecs = [*(encoding.get("compressors") or ()), *(encoding.get("filters") or ())]
    if "compressors" in encoding and all(isinstance(codec, Codec) for codec in codecs):
        return {key: encoding[key] for key in _ZARR[:2] if key in encoding}
    name, settings = _codec(encoding)
    if not name:
        name = next((key for key in ("zlib", "zstd") if encoding.get(key)), "")
        name, settings = (
            encoding.get("compression") or name,
            {"level": encoding.get("complevel", 4)},
        )
    if name == "blosc" and "cname" in settings:
        shuffle: Any = {0: "noshuffle", 2: "bitshuffle"}.get(settings["shuffle"], "shuffle")
        blosc = BloscCodec(cname=settings["cname"], clevel=settings["clevel"], shuffle=shuffle)
        return {"compressors": [blosc]}
    codec = {"zlib": GzipCodec, "gzip": GzipCodec, "zstd": ZstdCodec}.get(name)
    return {"compressors": [codec(level=max(settings["level"], 0))]} if codec else {}


def portable(dataset: Any, format: str, cells: int) -> Any:
    """A copy that xarray can write. Large variables are lazy, in boxes of about `cells` cells."""
    import xarray

    stacked = [dim for dim in dataset.dims if getattr(dataset.indexes.get(dim), "nlevels", 1) > 1]
    flat = dataset.reset_index(stacked)
    variables = {str(k): _portable(each, format, cells) for k, each in flat.variables.items()}
    attrs = {key: value for key, value in dataset.attrs.items() if key != "bigrank"}
    result = xarray.Dataset(variables, attrs=portable_attrs(attrs, format))
    result = result.set_coords([str(key) for key in flat.coords])
    result.encoding = portable_encoding(dataset)
    return result


def portable_encoding(dataset: Any) -> dict[str, Any]:
    unlimited = dataset.encoding.get("unlimited_dims") or ()
    return {"unlimited_dims": {str(dim) for dim in dataset.dims if dim in unlimited}}


def _portable(variable: Any, format: str, cells: int) -> Any:
    import xarray

    storage, dtype = storage_of(variable, format), variable.dtype
    dropped = {*_NETCDF, *_ZARR, *_STORAGE}
    encoding = {key: value for key, value in variable.encoding.items() if key not in dropped}
    kind = dtype.kind if isinstance(dtype, np.dtype) else None
    if kind is None or kind == "T" or (format == "zarr" and kind in "SU"):
        # Zones and categories are in neither format, and Zarr 3 has only text of any length.
        labels = variable.to_index() if variable.ndim == 1 else variable.values.ravel()
        data = np.array(list(map(_text, labels)), object).reshape(variable.shape)
        encoding = {key: encoding[key] for key in encoding.keys() & {"coordinates"}}
    elif variable.size > _SMALL and _can_be_lazy(kind, encoding):
        data = in_boxes(variable, grid_of(storage), cells)
    else:
        data = variable.values
    if data.dtype.kind in "OU":
        storage = {key: storage[key] for key in storage.keys() & {"chunks"}}
        if format == "zarr" and np.dtype(encoding.get("dtype", float)).kind in "SUT":
            del encoding["dtype"]
    attrs = portable_attrs(variable.attrs, format, dtype)
    return xarray.Variable(map(str, variable.dims), data, attrs, encoding | storage)


def _can_be_lazy(kind: str, encoding: dict[str, Any]) -> bool:
    """xarray reads all of some text, and of times whose encoding it must complete."""
    return kind in "biufcS" or (kind in "Mm" and ("units" in encoding) == ("dtype" in encoding))


def _text(label: Any) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else spelling(label) or ""


def in_boxes(array: Any, grid: tuple[int, ...] | None, cells: int) -> Any:
    """A Dask array whose chunks are made of whole chunks of the output."""
    return as_dask(array, shape_of(next(tiles(array.shape, grid, cells))))


def portable_attrs(attrs: dict[Any, Any], format: str, dtype: Any = None) -> dict[str, Any]:
    """NetCDF has text and vectors of numbers, and Zarr has JSON. Anything else becomes text."""
    convert = _for_netcdf if format == "netcdf" else _for_json
    result = {str(key): convert(value) for key, value in attrs.items()}
    if "_FillValue" in attrs:
        result["_FillValue"] = attrs["_FillValue"]
    for key in VALID if format == "netcdf" and isinstance(dtype, np.dtype) else ():
        # JSON has lost their type, which must be the variable's.
        if isinstance(attrs.get(key), list | int) and dtype.kind in "iuf":
            bound = np.asarray(attrs[key])
            if bound.dtype.kind in "i" + dtype.kind and (bound.astype(dtype) == bound).all():
                result[key] = bound.astype(dtype)[()]
    return result


def _for_json(value: Any) -> Any:
    def plain(part: Any) -> Any:
        is_array = isinstance(part, np.ndarray | np.generic) and part.dtype.kind in "biufU"
        return part.tolist() if is_array else _text(part) if isinstance(part, bytes) else str(part)

    return json.loads(json.dumps(value, default=plain, skipkeys=True))


def _for_netcdf(value: Any) -> Any:
    if isinstance(value, str | bytes):
        return value
    plain = _for_json(value)
    parts = plain if isinstance(plain, list) else [plain]
    if all(isinstance(part, str) for part in parts):
        return plain
    if all(isinstance(part, int | float) for part in parts):
        numbers = np.asarray(value)
        if numbers.dtype.kind in "biuf":
            return (numbers.astype(np.int8) if numbers.dtype.kind == "b" else numbers)[()]
    return json.dumps(plain)
