"""Confidence-level curves and their densities δ(s) and φ(s), from a model or from a published table."""
