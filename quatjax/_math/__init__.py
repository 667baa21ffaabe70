"""The algebra of the paper and the sums that feed it, written once for every array library."""
