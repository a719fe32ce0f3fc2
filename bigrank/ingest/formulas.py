"""Keeps text ids from running as formulas when a CSV file is opened in a spreadsheet."""

import pyarrow as pa

from bigrank.ingest.arrow import from_numpy, holds, is_text, matches, plain

_RISKY = r"(?s:'*[=+\-@\t\r].*)"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def guard(ids: pa.Array) -> pa.Array:
    """Put one apostrophe before each text that a spreadsheet would take for a formula."""
    if isinstance(ids, pa.ChunkedArray):
        return pa.chunked_array([guard(chunk) for chunk in ids.chunks], ids.type)
    if not is_text(ids.type):
        return ids
    import pyarrow.compute as pc

    text = plain(ids)
    risky = matches(text, _RISKY)
    if not risky.any():
        return ids
    risky = risky & ~matches(text, _NUMBER)
    guarded = pc.utf8_replace_slice(ids, 0, 0, "'")
    return pc.if_else(from_numpy(risky), guarded, ids)


def unguard(ids: pa.Array) -> pa.Array:
    """Undo `guard` on a string array."""
    if not holds(ids, "'"):
        return ids
    import pyarrow.compute as pc

    guarded = matches(ids, "'" + _RISKY) & ~matches(ids, "'" + _NUMBER)
    return pc.if_else(from_numpy(guarded), pc.utf8_slice_codeunits(ids, 1), ids)
