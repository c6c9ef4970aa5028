"""Many signal points or toys on an executor, and their stored results."""
