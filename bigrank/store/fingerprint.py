"""Whether a store holds the entries that a model or a checkpoint was fitted on."""

import numpy as np

from bigrank.budget import memory_budget
from bigrank.io import scratch_folder
from bigrank.io.arrays import ArrayWriter, write_array
from bigrank.io.group import digest
from bigrank.io.places import Local
from bigrank.store.ids import Ids
from bigrank.store.ordering import expand
from bigrank.store.reader import ID_NAMES, ORDERS, Store
from bigrank.store.shards import COLS, ROWS, index_type
from bigrank.store.writer import StoreWriter

_VERSION_1_DIGITS, _VERSION_1_BLOCK = 32, 2**19


def is_of_version_1(fingerprint: object) -> bool:
    """Whether a model with this fingerprint was fitted on a store of version 1."""
    return isinstance(fingerprint, str) and len(fingerprint) == _VERSION_1_DIGITS


def matches(store: Store, fingerprint: str | None, memory: str | int | None = None) -> bool:
    """A file that an earlier release read has another fingerprint when it is read again."""
    if fingerprint is None or fingerprint == store.fingerprint:
        return fingerprint is not None
    if not is_of_version_1(fingerprint) or store.version == 1 or store.mean_weight:
        return False
    if store.earlier_fingerprint is None:
        store.earlier_fingerprint = _as_version_1(store, memory_budget(memory))
    return fingerprint == store.earlier_fingerprint


def _as_version_1(store: Store, budget: int) -> str:
    """That fingerprint is a hash of its chunks' checksums, so the chunks are written again."""
    with scratch_folder() as scratch:
        folder = Local(str(scratch))
        with StoreWriter(scratch / "transposed", budget) as turning:
            for number in range(len(store.shards[ROWS])):
                rows, cols, values = expand(store.shard(ROWS, number))
                turning.append(cols, rows, values)
            height, width = map(Ids.positions, store.shape)
            transposed = turning.finish(width, height)
        writers: dict[str, ArrayWriter] = {}
        for axis, side in enumerate((store, transposed)):
            kinds = {"indices": index_type(side.shape[COLS]), "values": store.dtype}
            own = {
                name: ArrayWriter(folder / f"{name}{axis}", kinds[name], _VERSION_1_BLOCK)
                for name in kinds
            }
            for number in range(len(side.shards[ROWS])):
                block = side.shard(ROWS, number)
                for name, writer in own.items():
                    writer.append(getattr(block, name))
            writers |= {f"{ORDERS[axis]}/{name}": writer for name, writer in own.items()}
        records = {name: writer.close() for name, writer in writers.items()}
        for axis, ids in enumerate((store.row_ids, store.col_ids)):
            offsets = np.append(0, np.cumsum(store.counts(axis)))
            arrays = {f"{ORDERS[axis]}/offsets": offsets, **ids.to_arrays(ID_NAMES[axis])}
            records |= {name: write_array(folder / name, arrays[name]) for name in arrays}
    return digest(records)[:_VERSION_1_DIGITS]
