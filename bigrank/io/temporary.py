"""Places for stores that last only as long as the work on them."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager

from bigrank.io.contents import remove_group
from bigrank.io.scratch import scratch_folder


@contextmanager
def scratch_path(in_memory: bool) -> Iterator[str]:
    """A path on the scratch disk or in this process's memory. What is written there is removed."""
    name = f"entries-{uuid.uuid4().hex[:12]}"
    if not in_memory:
        with scratch_folder() as folder:
            yield os.path.join(folder, name)
        return
    path = f"memory://bigrank/{name}"
    try:
        yield path
    finally:
        remove_group(path)
