"""What all results share: a status, warnings, text and HTML."""
