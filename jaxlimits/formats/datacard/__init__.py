"""The datacards of CMS Combine. docs/datacards.md states the conventions."""
