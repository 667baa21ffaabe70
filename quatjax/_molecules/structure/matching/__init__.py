"""Which atoms of two structures correspond: chains, then residues, then atoms."""
