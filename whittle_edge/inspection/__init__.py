"""Looks at a file, and works out the command that would run it."""
