"""Simulating any system from its step function, or its differential equation."""
