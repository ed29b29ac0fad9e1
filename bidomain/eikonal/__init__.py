"""Fronts that follow an eikonal equation: on their own as a model, or as the times at which real cells fire."""
