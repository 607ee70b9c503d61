"""How many subjects give a stated precision: a relative standard error, or an interval within limits?"""
