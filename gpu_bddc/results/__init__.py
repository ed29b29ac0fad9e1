"""The files of a run: writing, reading and drawing them. docs/results.md describes them."""
