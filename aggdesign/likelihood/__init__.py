"""The likelihood of a population model, and its expected information, by each method of estimation.

Read `method.py` first: the layers above are written against it alone. Imports point down this list.

- `registry.py`: the methods by name.
- `methods/`: one file a method, which puts together what lies below.
- `joint.py`: the sum of the objectives of individual data and of summaries.
- `importance/`: the exact likelihood by importance sampling, and SAEM.
- `conditional/`: each subject's conditional modes, and the FOCE objective.
- `information/`: expected information, also as a function of the sampling times.
- `moments/`: the likelihood of means and covariances, and the rules that predict them.
- `monte_carlo.py`: how many draws make an information matrix precise.
- `method.py`: `Method` and `Objective`.
- `integration_error.py`: the Monte Carlo error of an objective and its estimates.
"""
