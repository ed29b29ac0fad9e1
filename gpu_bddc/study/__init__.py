"""A study from its case to its results: the time loop, and the `check` and `solve` that go with it."""
