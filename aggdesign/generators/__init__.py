"""Where a study's data really come from: equations, an exported population, SBML or a Python function.

Read `source.py` first. Imports point down this list.

- `stored.py`: a population simulated once on a grid of times, for a search.
- `expected.py` and `trial.py`: a study's expected means and covariances, and whole simulated trials.
- `quantified.py`: what a limit of quantification leaves of the expected data.
- `effort.py`: the quasi-random subjects of an arm, and how its strata share them.
- `registry.py`: the source that a study asks for.
- `arguments.py`: all that their distributions read, such as cumulative chances.
- `subjects.py`: an arm's subjects, drawn from a source.
- `sources/`: each kind of source.
- `source.py`: what they all have in common.
- `gains.py`: collections, as the difference of two points.
- `cohort.py`: the covariates and the doses of each of an arm's subjects.
- `support.py`: what is said when a source cannot heed part of a study.
"""
