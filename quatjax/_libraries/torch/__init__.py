"""PyTorch as an array library."""
