"""Linear models from records alone, in NumPy."""
