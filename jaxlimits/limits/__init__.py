"""Tests of a signal: p-values, limits, significances, power and coverage."""
