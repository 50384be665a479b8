"""The uncertainty of a fit. The public face is `zoquasar.uncertainty`."""
