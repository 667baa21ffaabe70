"""Fits that ignore what does not fit: many small seeds, each refitted on the points that agree.

`plans` has the seeds and the steps for each goal, `steps` defines the search, and `scores` makes
the TM-score, GDT and consensus of it. _native/kernels/search_fit.cc is the same search in C++,
which stops early once a fit holds every point within the cutoff.
"""
