"""Periodic boxes, and molecules that lie across their faces."""
