"""The sampling distributions of the statistics, and the p-values and limits that follow."""
