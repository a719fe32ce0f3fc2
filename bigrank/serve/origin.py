"""The files that a model came from."""

from bigrank.model import Result
from bigrank.serve.training import _places


def files_behind(model: Result) -> list[str]:
    """The model's own folder, and every place where `training_store` may look for its entries."""
    recorded = [model.data.get("path"), *(model.data.get("origin") or {}).get("sources", [])]
    entries = [path for paths in _places(model, list(filter(None, recorded))) for path in paths]
    store = None if model.store is None else model.store.path
    return list(filter(None, [model.path, store, *entries]))
