"""Equations and doses to predictions and their derivatives, for a batch of subjects.

Start at `predictor`. `inputs` describes what goes in and what comes back.
"""
