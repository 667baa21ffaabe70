"""Modes "2d", "3d" and "4d": the fit of points, and its derivatives."""
