"""Whether a command can finish on a study: rough costs, worked out before the work. See docs/limits.md."""
