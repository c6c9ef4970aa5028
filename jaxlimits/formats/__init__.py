"""Readers and writers of files. Each reader ends at a workspace or a model."""
