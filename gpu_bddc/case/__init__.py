"""A case as a typed object, with its units and its files."""
