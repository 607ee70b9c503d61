"""What a search may change: times, dosing, covariates and allocation, with their constraints."""
