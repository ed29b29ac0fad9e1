"""Simulations with their files, and the commands: `run`, `check`, `solve` and `tune`."""
