"""The densities δ(s) and φ(s), of a model or of a published curve."""
