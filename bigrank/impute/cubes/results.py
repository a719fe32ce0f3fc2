"""What a filled cube and its standard deviations are called and described as."""

from typing import Any

from bigrank.impute.cubes.packing import VALID, Packing
from bigrank.impute.cubes.source import Cube
from bigrank.impute.filling.layers import STD
from bigrank.ingest.variables import CODING

# The attributes that are as true of a standard deviation as of the values.
_SHARED = ("units", "coordinates", "grid_mapping", "cell_measures")
# What in an encoding describes the variable, rather than how it is stored.
DESCRIBING = ("coordinates", "grid_mapping", "cell_measures", "bounds", "formula_terms")


def attributes(cube: Cube, kind: int, packing: Packing) -> dict[Any, Any]:
    """Those of a layer, but for the ones that `packing` has."""
    attrs = cube.variable.attrs
    if kind == STD:
        long_name = f"standard deviation of the fills of {attrs.get('long_name', cube.name)}"
        return {"long_name": long_name} | {key: attrs[key] for key in _SHARED if key in attrs}
    kept = {key: value for key, value in attrs.items() if key not in CODING}
    encoding = cube.variable.encoding
    if not packing.attrs and {"scale_factor", "add_offset"} & {*attrs, *encoding}:
        # The packing was dropped, and the valid range was given in its codes.
        return {key: value for key, value in kept.items() if key not in VALID}
    return kept


def as_object(cube: Cube, kind: int, packing: Packing, values: Any) -> Any:
    """An object of the source's kind with these values. A file gives a DataArray."""
    import xarray

    source, name = cube.source, cube.name
    dataset = cube.alone() if kind == STD or source is None else cube.groups[cube.group]
    like = dataset.variables[name]
    encoding = {key: value for key, value in like.encoding.items() if key not in CODING}
    encoding |= {"dtype": packing.dtype, **packing.attrs}
    variable = xarray.Variable(like.dims, values, attributes(cube, kind, packing), encoding)
    if source is None:
        dataset = xarray.decode_cf(dataset, decode_timedelta=False)
        if listed := variable.attrs.pop("coordinates", None):
            variable.encoding["coordinates"] = listed
        # The file is about to be closed.
        coordinates = dataset[name].coords.to_dataset().compute(scheduler="synchronous").coords
        result = xarray.DataArray(variable, coordinates, name=cube.matrix.key or None)
    elif hasattr(source, "data_vars"):
        return dataset.assign({name: variable})
    else:
        result = source.copy(deep=False, data=values)
        result.attrs = variable.attrs
    result.encoding = variable.encoding
    return result
