"""`interim`: the design for the subjects still to come, from the data so far."""
