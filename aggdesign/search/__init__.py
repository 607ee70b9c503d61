"""The search for an optimal design.

Imports point down this list:

- `optimize`, `one_step`, `optimum`, `fragility` and `undefined_times` run a search and describe its result.
- `algorithms` move a design towards a higher score.
- `scoring` gives a design its score.
- `problem` holds what is asked.
- `variables` say what may change, and `criteria` what is to be gained.
- `design` is the plain form in which all of them hold a design.
"""
