"""This is the molecular toolbox: files, structures and the command line.

It is a client of the engine.
"""
