"""`aggregate-foce`: means and covariances from the model linearised at each draw."""

from aggdesign.likelihood.methods.aggregate_mc import AggregateMonteCarlo
from aggdesign.likelihood.moments.linearised_draws import LinearisedRule
from aggdesign.study import Output


class AggregateFoce(AggregateMonteCarlo):
    """The mean of the moments linearised at each draw (Välitalo 2021, equations 15 and 16).

    It approximates the moments that `aggregate-mc` integrates directly. It is here to reproduce that paper,
    which found it slower and more biased than `aggregate-mc`.
    """

    name = "aggregate-foce"
    cost = "linearised-draws"
    rule_type = LinearisedRule

    def serves(self, output: Output) -> bool:
        """Only a continuous error with no further arguments."""
        return output.form.is_continuous and not output.arguments


AGGREGATE_FOCE = AggregateFoce()
