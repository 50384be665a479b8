"""Fitting a user's simulator to records."""
