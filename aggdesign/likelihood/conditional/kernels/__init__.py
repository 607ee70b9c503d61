"""Compiled parts of the search for conditional modes, and the named groups of arrays that they take."""
