"""Simulating and fitting many trials, and the statistics of their estimates."""
