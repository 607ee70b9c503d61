"""The one matrix product of the solvers."""

from aggdesign.core.compiled import subroutine
from aggdesign.engine.runtime.lanes import filled
from aggdesign.engine.runtime.structs import Rows, Wholes


@subroutine
def sum_products(terms: Wholes, left: Rows, right: Rows, results: Rows, count: int) -> None:
    """Set each of `count` results to a sparse sum of products.

    Args:
        terms: As `Program` packs them: for each result the number of its terms, and then for each term
            a row of `left` and a row of `right`.
        left: The first factors.
        right: The second factors.
        results: They may not overlap the factors.
        count: The number of results.
    """
    position = 0
    for row in range(count):
        end = position + 1 + 2 * terms[position]
        position += 1
        total = filled(0.0)
        while position < end:
            total += left[terms[position]] * right[terms[position + 1]]
            position += 2
        results[row] = total
