"""The population parameters as one vector, the random effects, and points that integrate over them."""
