"""What is built from fits: scores, clusters, symmetry, unknown orders and ensembles."""
