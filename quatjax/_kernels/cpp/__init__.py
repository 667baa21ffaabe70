"""Prints the graph of a kernel as C++. The build compiles that."""
