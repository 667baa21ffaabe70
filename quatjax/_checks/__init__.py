"""The one place that checks what callers pass in, with a file for each kind of argument."""
