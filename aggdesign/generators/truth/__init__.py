"""What `generators.derived` needs to work a derived quantity out on a generator's curves."""
