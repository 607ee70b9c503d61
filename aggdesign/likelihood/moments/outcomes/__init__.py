"""The likelihood of summaries that are not of normal errors: proportions, mean counts and mean scores."""
