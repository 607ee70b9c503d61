"""The expected information in a design, also as a function of its sampling times."""
