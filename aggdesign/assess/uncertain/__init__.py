"""What a design will deliver when the generator's values are not known."""
