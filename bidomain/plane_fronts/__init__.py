"""The speed of a plane front on a case's own mesh, with its own cells, step and scheme, measured on a small piece."""
