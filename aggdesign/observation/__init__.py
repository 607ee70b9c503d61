"""How an observation is distributed about its prediction."""
