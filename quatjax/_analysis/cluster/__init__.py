"""Neighbours and clusters, from tiles of the table that are never held together."""
