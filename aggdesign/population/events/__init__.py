"""Outputs that are followed for events: their cumulative hazards, and nodes over their follow-up."""
