"""`complete` for an xarray object, a NetCDF file or a Zarr with named dimensions."""

from typing import Any

from bigrank.impute.request import Request


def open_cube(source: Any, reading: dict[str, Any], outputs: dict[int, str | None]) -> Any:
    """The cube in `source`, or None if it is to be read as a table."""
    return None


def complete_cube(
    cube: Any, request: Request, ordered: str | None, outputs: dict[int, str | None], force: bool
) -> tuple[dict[int, Any], dict[str, Any]]:
    """Fill a cube. Returns the layers that have no path, by kind, and what was done."""
    raise NotImplementedError
