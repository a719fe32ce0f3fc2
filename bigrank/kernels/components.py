"""Connected components of the columns, by union-find."""

from typing import Any

import numpy as np

from bigrank.kernels.compile import kernel


@kernel
def join_columns(offsets: Any, indices: Any, parent: Any) -> None:
    """Put each line's columns in one tree. No column's parent is a later column."""
    for line in range(len(offsets) - 1):
        if offsets[line] == offsets[line + 1]:
            continue
        root = indices[offsets[line]]
        while parent[root] != root:
            parent[root] = parent[parent[root]]
            root = parent[root]
        for entry in range(np.uint64(offsets[line]), np.uint64(offsets[line + 1])):
            other = indices[entry]
            if parent[other] == root:
                continue
            while parent[other] != other:
                parent[other] = parent[parent[other]]
                other = parent[other]
            parent[max(root, other)] = min(root, other)
            root = min(root, other)
