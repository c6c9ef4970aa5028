"""RooWorkspaces of ROOT 6. They are put in the terms of HS3, whose reader builds the model."""
