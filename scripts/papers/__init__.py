"""One module a paper, each with `run(quick, out)`. scripts/reproduce.py calls them."""
