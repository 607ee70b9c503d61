"""Each subject's conditional modes, and the FOCE objective that is built on them."""
