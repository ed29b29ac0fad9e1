"""What a model, its state and a time scheme are, and the parts that every model is built from."""
