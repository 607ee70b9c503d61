"""Advancing subjects through time: exact and adaptive solvers, doses and steady states."""
