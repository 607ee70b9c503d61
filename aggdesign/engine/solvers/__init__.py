"""Advancing subjects through time: exact and adaptive solvers, doses and steady states.

`event_table` lists what happens, in rows from `translation`. `driver` goes through that list with `doses`,
`jumps`, `steady_state`, `superposition` and `gains`. Between events it calls `exponential` for a linear
system, and otherwise `adaptive`, which takes `explicit` or `implicit` steps.

Every subroutine lengthens the first compile, so some functions here are long.
"""
