"""Conditional modes for outputs of every kind, with all subjects solved at once between the steps."""
