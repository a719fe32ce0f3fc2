"""`complete` for xarray objects, NetCDF files and Zarr arrays with named dimensions."""
