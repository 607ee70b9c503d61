"""Tables of published means and spreads, read as aggregate data."""
