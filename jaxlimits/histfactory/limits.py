"""The largest input that is accepted. docs/histfactory.md states these."""

MAX_BINS = 20_000
MAX_PARAMETERS = 50_000
# Samples in the largest channel × bins × parameters that act on a bin.
MAX_TABLE_SIZE = 50_000_000
# Values that the "copy" operations of one patch may create; each can double the workspace.
MAX_COPIED_VALUES = 1_000_000
