"""The pieces that the methods on vectors are built from."""
