"""Each array library as a `Backend`, and the choice between them."""
