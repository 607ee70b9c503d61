"""Visual predictive checks: statistics of the data beside those of data simulated from the fit."""
