"""The statistics of a least-squares fit: robust losses, and its uncertainty.

Internal: the public face is `zoquasar.uncertainty` and the keywords of `least_squares`.
"""
