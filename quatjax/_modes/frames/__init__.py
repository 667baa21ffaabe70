"""Modes "qfa" and "qfa4d": a file for each measure, and what they share."""
