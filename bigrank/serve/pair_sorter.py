"""Pairs of ids that wait on the scratch disk while their source is read, and are then sorted."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from bigrank.engine.executor import DaskExecutor
from bigrank.ingest import Batch
from bigrank.io.scratch import ScratchFile
from bigrank.serve.batching import release_memory
from bigrank.store import Store, StoreWriter


class PairSorter:
    """Sorting comes after the reading, so that each has the whole budget."""

    def __init__(self) -> None:
        self._file = ScratchFile()
        self._parts: list[tuple[int, int, pa.Schema]] = []

    def add(self, batch: Batch) -> None:
        pairs = pa.RecordBatch.from_arrays([batch.rows, batch.cols], ["row", "col"])
        data = np.frombuffer(pairs.serialize(), np.uint8)
        self._parts.append((self._file.write(data), len(data), pairs.schema))

    def sort(self, path: str, memory: str | int | None) -> Store:
        """A new store that has each pair once."""
        release_memory()
        with StoreWriter(path, executor=DaskExecutor(memory)) as writer:
            for batch in self._batches():
                writer.append(*batch)
            store = writer.finish()
        release_memory()
        return store

    def close(self) -> None:
        self._file.close()

    def _batches(self) -> Iterator[Batch]:
        for position, size, schema in self._parts:
            self._file.read_into(data := np.empty(size, np.uint8), position)
            pairs = pa.ipc.read_record_batch(pa.py_buffer(data), schema)
            yield Batch(pairs["row"], pairs["col"], np.ones(len(pairs), np.float32))
