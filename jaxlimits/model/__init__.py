"""Models, and the fits that every inference is made of."""
