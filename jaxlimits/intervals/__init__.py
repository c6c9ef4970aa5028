"""Frequentist intervals and regions: the values that a test does not reject."""
