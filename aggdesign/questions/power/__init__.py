"""The power of a test: by its large-sample formula, and in simulated trials."""
