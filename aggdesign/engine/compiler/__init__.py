"""Equations to an expression graph, its derivatives, and machine code.

`scope` translates expressions into the nodes of a `graph`. `system` adds what the dosing `routes` need.
`program` differentiates the system, `emit` writes it as LLVM text, and `machine_code` compiles that.
`formula` and `traits` interpret a graph with NumPy instead.
"""
