"""The nearest minimum in a box, for one fit or for many side by side."""
