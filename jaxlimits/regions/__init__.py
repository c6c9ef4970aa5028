"""Confidence regions of several parameters: on rays, and as maps on a grid."""
