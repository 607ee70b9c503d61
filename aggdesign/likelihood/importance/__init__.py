"""The exact likelihood by importance sampling, and SAEM."""
