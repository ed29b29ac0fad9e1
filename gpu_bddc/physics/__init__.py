"""What a model and a time scheme are, and the parts that every model is built from."""
