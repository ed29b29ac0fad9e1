"""A simulation in memory: its clock, the sources that drive it, and the observers that watch it."""
