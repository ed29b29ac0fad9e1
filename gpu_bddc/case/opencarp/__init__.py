"""openCARP's parameter files, as the tables of a case."""
