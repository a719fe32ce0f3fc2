"""Linear measurements of a matrix."""
