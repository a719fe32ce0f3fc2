"""The methods of the papers, which work on singular values and see only `Measurements`."""
