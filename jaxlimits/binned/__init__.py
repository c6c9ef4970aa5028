"""Binned analyses in no format's terms, and their likelihood with its structured Hessian."""
