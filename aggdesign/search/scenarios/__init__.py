"""One design for several models, values or generators.

Imports point down this list:

- `search` finds each scenario's own optimum, and then the design for all.
- `compromise` searches a blend of their scores.
- `problems` makes a problem of each scenario, and `stacked` lets `max_arms` treat them as one.
"""
