"""The search for an optimal design.

Imports point down this list:

- `optimize` chooses the kind of search: one of `searches`, `under_generator` or `scenarios`.
- `uncertain` and `one_step` search under a generator.
- `standing`, `optimum`, `fragility` and `undefined_times` describe a search's result.
- `algorithms` move a design towards a higher score.
- `scoring` gives a design its score.
- `problem` holds what is asked.
- `variables` say what may change, and `criteria` what is to be gained.
- `design` is the plain form in which all of them hold a design.
"""
