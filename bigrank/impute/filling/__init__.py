"""The statistics of a fill: from a store to each gap's value, its uncertainty, and draws."""
