"""Sums over the outcomes of a few counts."""
