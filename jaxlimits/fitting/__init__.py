"""Fits, their errors, and the profile likelihood."""
