"""The largest workspace that is accepted. docs/binned-models.md states these."""

MAX_BINS = 100_000
MAX_PARAMETERS = 250_000
# The elements of any one table of a fit: see `tables`.
MAX_TABLE_SIZE = 100_000_000
