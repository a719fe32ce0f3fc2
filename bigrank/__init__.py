"""Low-rank matrix completion for data too big for memory."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from bigrank.errors import BigrankError, BigrankWarning, InputError

if TYPE_CHECKING:
    from bigrank.api import fit, ingest, load, open
    from bigrank.impute import complete
    from bigrank.ingest.appending import append
    from bigrank.ingest.removing import remove
    from bigrank.ingest.splitting import split
    from bigrank.recovery import recover
    from bigrank.serve import Model
    from bigrank.store import Store

__version__ = "0.1.0"
__all__ = [
    "BigrankError",
    "BigrankWarning",
    "InputError",
    "Model",
    "Store",
    "append",
    "complete",
    "fit",
    "ingest",
    "load",
    "open",
    "recover",
    "remove",
    "split",
]

# Names load on first use, so that `bigrank --help` imports neither Dask nor Numba.
_HOMES = {
    "append": "bigrank.ingest.appending",
    "complete": "bigrank.impute",
    "Model": "bigrank.serve",
    "Store": "bigrank.store",
    "recover": "bigrank.recovery",
    "remove": "bigrank.ingest.removing",
    "split": "bigrank.ingest.splitting",
}


def __getattr__(name: str) -> Any:
    if name == "operators":
        return import_module("bigrank.operators")
    if name not in __all__:
        raise AttributeError(f"module 'bigrank' has no attribute {name!r}")
    import_module("bigrank.ulimit").prepare()  # Before the libraries load.
    return getattr(import_module(_HOMES.get(name, "bigrank.api")), name)


def __dir__() -> list[str]:
    return sorted(__all__)


class _Package(ModuleType):
    """Importing the package `bigrank.ingest` must not hide the public function of that name."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in __all__ or not isinstance(value, ModuleType):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
