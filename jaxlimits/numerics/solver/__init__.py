"""Newton's method in a box, from several starts."""
