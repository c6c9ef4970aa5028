"""The questions that users ask of a model: tests, limits and significances."""
