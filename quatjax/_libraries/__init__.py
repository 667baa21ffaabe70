"""NumPy, JAX and PyTorch behind one interface. The last two are imported only when needed."""
