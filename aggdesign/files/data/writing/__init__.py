"""Simulated data as tables that `fit` reads back."""
