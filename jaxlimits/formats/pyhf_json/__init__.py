"""HistFactory workspaces in the JSON of pyhf, whose names for modifiers end here."""
