"""The outer optimiser: its coordinates, its steps and its restarts."""
