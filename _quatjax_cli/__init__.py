"""The command line.

It stands outside `quatjax`, whose import takes seconds, so that files are checked and read in the
meantime. Only `commands` imports the library or JAX.
"""
