"""Conditional modes for outputs of every kind, with the model solved between steps for all subjects at once."""
