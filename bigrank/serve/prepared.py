"""What is worked out once for a model, and kept for as long as the model lives.

It lies beside the model and not in it, so no copy, pickle or replacement of a model carries any.
"""

import logging
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import fields
from operator import attrgetter, is_
from typing import Any, TypeVar

from bigrank.errors import warn
from bigrank.io.chunk_cache import allowance
from bigrank.model import Result

Part = TypeVar("Part")

_fields = attrgetter(*(field.name for field in fields(Result) if field.name != "store"))


class Prepared:
    """Safe from many threads. Of those that need a part at once, one makes it and the rest wait.

    Parts are made from `model`, a shallow copy, so that none keeps the caller's model alive.
    """

    def __init__(self, model: Result) -> None:
        self.model = copy(model)
        self._small: dict[Hashable, Any] = {}
        self._recent: dict[Hashable, Any] = {}
        self._large: OrderedDict[Hashable, Any] = OrderedDict()
        self._making, self._lock = threading.RLock(), threading.Lock()
        self._told: set[str] = set()
        self.nbytes = 0

    def once(self, make: Callable[[Result], Part], key: Hashable = None) -> Part:
        """`make(model)`, for something small. `key` names it, if `make` itself does not."""
        if (key := key or make) not in self._small:
            with self._making:
                if key not in self._small:
                    self._small[key] = make(self.model)
        return self._small[key]

    def recent(self, key: Hashable, make: Callable[[], Part], most: int) -> Part:
        """`make()`, which is quick. The `most` that were asked for last are kept."""
        with self._lock:
            part = self._recent[key] = self._recent.pop(key, None) or make()
            dropped = [self._recent.pop(old) for old in list(self._recent)[:-most]]
        del dropped  # Outside the lock, since that may delete a scratch store.
        return part

    def room(self, memory: str | int | None) -> int:
        """The bytes that the large parts may take under this budget."""
        return self.once(lambda _: allowance(memory), f"room {memory}")

    def kept(self, key: Hashable, make: Callable[[], Part], room: int) -> Part:
        """`make()`, which has `nbytes`. The least recently used parts go, to stay within `room`."""
        if (part := self._touch(key, room)) is None:
            with self._making:
                if (part := self._touch(key, room)) is None:
                    part = self._touch(key, room, make())
        return part

    def forget(self, is_stale: Callable[[Any], bool]) -> None:
        """Drop the large parts that have such keys."""
        with self._lock:
            for key in list(filter(is_stale, self._large)):
                self.nbytes -= self._large.pop(key).nbytes

    def tell(self, topic: str, message: str, level: int = logging.INFO) -> None:
        """Log the first message on this topic, and no later one."""
        if self._is_new(topic):
            logging.getLogger("bigrank").log(level, "Note: %s.", message)

    def warn(self, topic: str, message: str) -> None:
        """Issue the first warning on this topic, and no later one."""
        if self._is_new(f"{topic}!"):
            warn(message)

    def _is_new(self, topic: str) -> bool:
        with self._lock:
            new = topic not in self._told
            self._told.add(topic)
            return new

    def _touch(self, key: Hashable, room: int, new: Any = None) -> Any:
        with self._lock:
            if new is not None and new.nbytes <= room:
                self._large[key] = new
                self.nbytes += new.nbytes
            if (part := self._large.get(key, new)) is not new:
                self._large.move_to_end(key)
            while self.nbytes > room:
                self.nbytes -= self._large.popitem(last=False)[1].nbytes
            return part


_PREPARED: weakref.WeakKeyDictionary[Result, Prepared] = weakref.WeakKeyDictionary()
_LOCK = threading.Lock()


def prepared_for(model: Result) -> Prepared:
    """The model's own. It starts anew if one of the model's attributes has been assigned."""
    with _LOCK:
        found = _PREPARED.get(model)
        if found is None or not all(map(is_, _fields(model), _fields(found.model))):
            found = _PREPARED[model] = Prepared(model)
        return found
