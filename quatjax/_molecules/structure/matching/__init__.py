"""This package finds which atoms of two structures correspond: chains, then
residues, then atoms.
"""
