"""What every method is made of: a state, a step, a stopping test, and paths to follow."""
