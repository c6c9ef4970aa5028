"""The search for the lowest of several minima, by fits from further starts."""
