"""A model that is seen through other parameters."""
