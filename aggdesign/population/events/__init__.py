"""Outputs that are followed from time 0 for events: their cumulative hazards, and nodes over their follow-up."""
