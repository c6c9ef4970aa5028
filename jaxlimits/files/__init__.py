"""Reading and writing files: one decoding, limits on size, and atomic writes."""
