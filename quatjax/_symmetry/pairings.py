"""The classes in a pickled Symmetry, under the names of format version 2."""

from quatjax._algorithms.symmetry.pairings import Choice, Exchange, Independent

__all__ = ["Choice", "Exchange", "Independent"]
