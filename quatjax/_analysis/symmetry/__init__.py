"""The pairings of equivalent atoms, and the search for the best of them."""
