"""Pickles of a Symmetry look for its parts here."""
