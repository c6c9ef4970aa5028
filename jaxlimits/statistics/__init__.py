"""The test statistics."""
