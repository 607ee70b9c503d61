"""What estimates are measured against: the pseudo-true fit and the reference values."""
