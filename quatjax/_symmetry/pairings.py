"""The classes in a pickled Symmetry, under the names of format version 2."""

from quatjax._analysis.symmetry.pairings import Choice, Exchange, Independent

__all__ = ["Choice", "Exchange", "Independent"]
