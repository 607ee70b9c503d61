"""A trial designer's further questions, a file each, and what they share."""
