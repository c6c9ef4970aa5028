"""The edits of a workspace, each of which gives a new one."""
