import itertools

import pytest

from bigrank.ingest import ReadOptions, files, ingest, read


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and return its path."""

    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def entries():
    """The (row, column, value) triples of a source, in the order they are read."""

    def entries(source, **options):
        return [
            entry
            for rows, cols, values in read(source, ReadOptions(**options))
            for entry in zip(rows.to_pylist(), cols.to_pylist(), values.tolist(), strict=True)
        ]

    return entries


@pytest.fixture
def store(tmp_path):
    """Ingest a source into a new store."""
    numbers = itertools.count()

    def store(source, duplicates=None, shard_size=None, **options):
        path = tmp_path / f"store{next(numbers)}.zarr"
        return ingest(
            source, path, ReadOptions(**options), duplicates=duplicates, shard_size=shard_size
        )

    return store


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut files into blocks of a few lines, so that small files cross many boundaries."""
    monkeypatch.setattr(files, "BLOCK", 61)
    monkeypatch.setattr(files, "_HEAD", 300)
