"""Points whose order is unknown. C++ searches; without it, the same steps run on SciPy."""
