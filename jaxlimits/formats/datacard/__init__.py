"""The datacards of CMS Combine. docs/from-combine.md states the conventions."""
