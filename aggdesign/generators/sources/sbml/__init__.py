"""A population simulated from an SBML model."""
