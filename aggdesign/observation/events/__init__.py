"""Histories of events: what ends them, how they are drawn, and how they are summarised."""
