"""The factorisation methods, on one half-sweep of a loss, a prior and a row solver."""
