"""The closed form of a small linear system, derived from its equations."""
