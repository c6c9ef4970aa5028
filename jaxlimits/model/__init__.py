"""Models, their parameters, and how they are bound to data."""
