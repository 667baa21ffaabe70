"""Applies a fit to points, frames and poses."""
