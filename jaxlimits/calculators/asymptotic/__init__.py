"""The large-sample distributions of the statistics."""
