"""EMI's `multirate`: ticks in a window around the fronts, and long steps everywhere else. stepper.py is the way in."""
