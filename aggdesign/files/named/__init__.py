"""The files that a study names, which each command reads once."""
