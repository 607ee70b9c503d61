"""Drawn subjects: their random numbers, their observations, their likelihoods, and how many are enough."""
