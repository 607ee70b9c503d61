"""How a candidate design is judged: by its information, or by refitting."""
