"""Runs the mathematics on symbolic arrays, which gives a graph that can be printed as code."""
