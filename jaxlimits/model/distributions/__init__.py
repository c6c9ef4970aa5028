"""The distributions that a model is written with."""
