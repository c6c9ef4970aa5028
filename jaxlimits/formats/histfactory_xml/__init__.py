"""HistFactory XML, with the meaning that ROOT's hist2workspace gives it."""
