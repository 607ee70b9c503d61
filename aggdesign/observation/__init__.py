"""How an observation is distributed about its prediction.

Other code asks an `ObservationModel` (`model.py`), and kernels call what that gives them (`terms.py`).
Neither names a distribution. To add one, see `distribution.py`.
"""
