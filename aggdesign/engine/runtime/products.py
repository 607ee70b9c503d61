"""The one matrix product of the solvers."""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import filled
from aggdesign.engine.runtime.structs import Rows, Wholes


@subroutine
def sum_products(terms: Wholes, first: Rows, second: Rows, results: Rows, count: int) -> None:
    """Sparse sums of products, packed as `Program` lists them."""
    at = 0
    for row in range(count):
        end = at + 1 + 2 * terms[at]
        total = filled(0.0)
        at += 1
        while at < end:
            total += first[terms[at]] * second[terms[at + 1]]
            at += 2
        results[row] = total
