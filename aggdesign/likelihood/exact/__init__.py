"""The exact information of a model that is not classical: the covariance of a subject's score.

Samples that share no random effect are independent, so a schedule falls into parts whose information adds up.

- A part with no random effect has a closed form (`conditional.py`).
- With few effects, all subjects share one rule of nodes (`rule.py`). Their outcomes are listed where that is
  cheap, and drawn elsewhere (`shared_nodes.py`).
- Where a rule would need too many nodes, each drawn subject gets draws of its own (`drawn/own_draws.py`).

`reported.py` refines these until they are precise, and `searched.py` holds them still for a search.
"""
