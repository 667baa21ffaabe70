"""Each public function once, for NumPy, JAX and PyTorch: its signature, docstring and checks."""
