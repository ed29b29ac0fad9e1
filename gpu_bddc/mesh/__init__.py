"""Meshes: generators, files, refinement and partitions."""
