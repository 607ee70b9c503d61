"""The mean over an arm's covariates, as a weighted sum over a few of its subjects."""
