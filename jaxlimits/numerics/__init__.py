"""Minimisation, root finding and implicit derivatives. No physics."""
