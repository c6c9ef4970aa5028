"""From bytes to text: encodings, compression and limits on size."""
