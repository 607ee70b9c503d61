"""Design under a generator whose values are uncertain. Read `search.py` first."""
