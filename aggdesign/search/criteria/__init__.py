"""The criteria by which a design is judged: a file each, and a line in `registry`."""
