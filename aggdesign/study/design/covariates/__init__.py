"""An arm's covariates: how they differ between subjects, and how they change over time."""
