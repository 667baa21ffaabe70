"""Traces the mathematics into graphs, and prints them as C++. `cuda` prints them for a GPU."""
