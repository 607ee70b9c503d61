"""What a finished command did, in the terms that decide which keys and options it read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Study
from aggdesign.study.datasets import AggregateData, IndividualData, Summary

ESTIMATING = ("predict", "sse", "compare")
"""The commands that fit simulated trials."""
BY_INFORMATION = ("evaluate", "optimize", "sample-size", "power")
BY_SURFACE = ("windows", "dropout")
"""The commands that need the information at many sampling times."""


@dataclass(frozen=True)
class Call:
    """A command with one of its studies. Only `compare` has several, and two commands have none."""

    result: Any
    options: Mapping[str, Any]
    given_study: Study | None

    @property
    def command(self) -> str:
        return self.result.command

    @property
    def study(self) -> Study:
        assert self.given_study is not None
        return self.given_study

    @property
    def method(self) -> Method:
        """The method whose figures the result gives."""
        method = method_named(self.result.method)
        if self.command in BY_SURFACE and method.information_stand_in:
            return method_named(method.information_stand_in)
        return method

    @property
    def generated(self) -> bool:
        """Whether a generator made the data."""
        return self.study.generator is not None and self.command not in ("fit", "shrinkage")

    @property
    def tests_ratio(self) -> bool:
        return self.command == "power" and self.result.test == "lrt"

    @property
    def fits_expected_data(self) -> bool:
        """Whether the model was fitted to the data that a very large trial would give."""
        return self.command in ("predict", "compare") or self.tests_ratio or self.generated

    @property
    def uses_objective(self) -> bool:
        return self.command in ("fit", *ESTIMATING) or self.fits_expected_data

    @property
    def uses_information(self) -> bool:
        """Under a generator the full information is the objective's Hessian, and not the method's formula."""
        if self.command not in (*BY_INFORMATION, *BY_SURFACE) or self.tests_ratio:
            return False
        of_earlier_study = any(not file.lower().endswith(".json") for file in self.study.optimize.prior)
        return not self.generated or self.options.get("fim") == "block" or of_earlier_study

    @property
    def estimated(self) -> bool:
        """Whether `fit` searched for estimates."""
        return self.result.converged is not None

    @property
    def has_records(self) -> bool:
        """Whether `fit` had individual data."""
        return any(isinstance(one, IndividualData) for one in self.result.data)

    @property
    def summaries(self) -> list[Summary]:
        """Those that `fit` had."""
        return [x for one in self.result.data if isinstance(one, AggregateData) for x in one.summaries]

    def method_reads(self, option: str) -> bool:
        """Whether the method read this field of Integration in what the command asked of it."""
        if self.uses_objective and option in self.method.objective_options:
            return True
        if self.uses_information and option in self.method.information_options:
            return True
        joint = self.command == "fit" and self.method.needs_individuals and bool(self.summaries)
        return joint and option in method_named("aggregate-mc").objective_options
