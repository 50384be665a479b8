"""The user's arguments, read once into one value."""
