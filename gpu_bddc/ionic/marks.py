"""What the readers of cell models note in Myokit's `meta`."""

GUESSES = "reader_guesses"
"""In a model's `meta`, a line for each value or factor that Myokit had to make up."""

IS_COPY = "converted_copy"
"""In the `meta` of a variable that is another component's, times a conversion factor."""

TIME_UNITS = "time_units"
"""In the `meta` of a model whose components differ in them."""
