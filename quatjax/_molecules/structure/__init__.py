"""What a molecular structure is, whatever file it came from."""
