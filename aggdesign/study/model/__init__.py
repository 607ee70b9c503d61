"""The population model: its parameters, its outputs and the built-in library."""
