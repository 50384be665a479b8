"""The uncertainty of a least-squares fit. The public face is `zoquasar.uncertainty`."""
