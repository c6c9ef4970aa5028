"""What sums and toys share: both are a source of weighted data sets."""
