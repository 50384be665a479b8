"""Linear state-space systems in JAX, and their simulation error."""

from zoquasar.systems._linear._system import LinearSystem  # old pickles look here

__all__ = ["LinearSystem"]
