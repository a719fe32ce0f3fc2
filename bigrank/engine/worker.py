"""What travels to and from a distributed worker, and what runs there."""

import asyncio
import pickle
import threading
import traceback
from typing import Any

import cloudpickle
import numpy as np
from distributed import get_worker

from bigrank.budget import memory_budget
from bigrank.engine.backend import Work
from bigrank.engine.history import forget_keys
from bigrank.engine.process import PROCESS
from bigrank.errors import BigrankError

# Dask starts to spill at 60% of a worker's limit, and pauses the worker at 80%.
_MOST_OF_LIMIT = 0.65
_SMALL_BYTES = 32_000
# Dask cuts up an array of over 64 MiB, and copies it together again on the worker's event loop.
_PIECE_BYTES = 2**25
# The kernels pick rows from shared arrays, and a row should span as few of these as it can.
_CACHE_LINE = 64


class Parcel:
    """A pickled value whose large arrays are not copied.

    Dask does not look inside, and unpickling, which may open a store and fail, happens in the
    task rather than on the worker's event loop.
    """

    def __init__(self, value: Any) -> None:
        # Dask receives the first array of a message at an odd address, so that one is a dummy.
        self._buffers = [[np.zeros(1, np.uint8)]]
        self._pickle = cloudpickle.dumps(value, protocol=5, buffer_callback=self._take)

    def _take(self, buffer: pickle.PickleBuffer) -> bool:
        """Keep a large buffer apart. True leaves a small one in the pickle, which is cheaper."""
        small = buffer.raw().nbytes < _SMALL_BYTES
        if not small:
            self._buffers.append(_pieces(np.frombuffer(buffer.raw(), np.uint8)))
        return small

    def __sizeof__(self) -> int:
        return len(self._pickle) + sum(piece.nbytes for b in self._buffers for piece in b)

    def open(self, alignment: int = 16) -> Any:
        """The value, with its large arrays writable and aligned, as the kernels need them."""
        wholes = [_whole(pieces, alignment) for pieces in self._buffers[1:]]
        # A worker keeps the parcel for others, but need not keep its bytes twice.
        self._buffers = [self._buffers[0], *map(_pieces, wholes)]
        return pickle.loads(self._pickle, buffers=wholes)


def _pieces(whole: np.ndarray) -> list[np.ndarray]:
    return [whole[at : at + _PIECE_BYTES] for at in range(0, len(whole), _PIECE_BYTES)]


def _whole(pieces: list[np.ndarray], alignment: int) -> np.ndarray:
    first, size = pieces[0], sum(map(len, pieces))
    if len(pieces) == 1 and first.flags.writeable and first.ctypes.data % alignment == 0:
        return first
    room = np.empty(size + alignment, np.uint8)
    skip = -room.ctypes.data % alignment
    return np.concatenate(pieces, out=room[skip : skip + size])


class Call:
    """A pass's function and shared arguments. Calling it on a job is the Dask task."""

    _opening = threading.Lock()

    def __init__(self, work: Work) -> None:
        self._parcel = Parcel(work)
        self._work: Work | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_parcel": self._parcel, "_work": None}

    def __sizeof__(self) -> int:
        return self._parcel.__sizeof__()

    def __call__(self, job: Parcel | bytes) -> Parcel:
        """Return (result, None) or (None, error): Dask would log an error that was raised."""
        try:
            with self._opening:
                work = self._work = self._work or self._parcel.open(_CACHE_LINE)
            forget_keys()
            argument = job.open() if isinstance(job, Parcel) else pickle.loads(job)
            PROCESS.serve(work.lease, _budget(work.lease.memory))
            return Parcel((work.function(argument, *work.shared), None))
        except Exception as error:
            return Parcel((None, _portable(error)))


def _budget(memory: int | None) -> int:
    limit = get_worker().memory_manager.memory_limit
    if not limit:
        return memory_budget(memory)
    return limit // 2 if memory is None else min(memory, int(limit * _MOST_OF_LIMIT))


def _portable(error: Exception) -> Exception:
    """The error, with the worker's traceback as a note unless its message says it all."""
    trace = "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return RuntimeError(trace)
    if not isinstance(error, BigrankError):
        error.add_note(f"On worker {get_worker().address}:\n{trace}")
    return error


async def release(owner: str) -> None:
    """Free the cache. Other leases go too: their drivers may have been killed."""
    await asyncio.to_thread(PROCESS.release, owner, alone=True)
