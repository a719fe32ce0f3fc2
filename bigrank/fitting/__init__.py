"""From a user's request to a model: checks, the memory plan, checkpoints, and the result."""
