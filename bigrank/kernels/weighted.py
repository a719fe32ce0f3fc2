"""The sums of `regression`'s normal equations, written out plainly and with a weight an entry."""

from typing import Any

import numpy as np

from bigrank.kernels.compile import kernel


@kernel
def add_weighted_sums(sums: Any, block: Any, weights: Any, table: Any, rank: int) -> None:
    offsets, indices, values = block
    d = rank + 1
    right, features = d * (d + 1) // 2, np.ones(d, table.dtype)
    for line in range(len(sums)):
        out = sums[line]
        for entry in range(offsets[line], offsets[line + 1]):
            row, weight = table[indices[entry]], weights[entry]
            for i in range(rank):
                features[i] = row[i]
            target = values[entry] - row[rank]
            for i in range(d):
                scaled, gram = weight * features[i], out[i * (i + 1) // 2 :]
                for j in range(i + 1):
                    gram[j] += scaled * features[j]
                out[right + i] += scaled * target
            out[right + d] += weight * target * target
            for i in range(len(out) - right - d - 1):
                out[right + d + 1 + i] += weight * row[d + i]
