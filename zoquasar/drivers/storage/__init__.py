"""Checkpoints: the file, the problem that it belongs to, and older versions."""
