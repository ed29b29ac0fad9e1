"""A study from its case file to its results: the time loop, and all that both models share."""
