"""Panels for responses, counts, scores and events. A file has one kind, for designs and for fits."""
