"""What a finished command did, in the terms that decide which keys and options it read."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from aggdesign.api.declarations import Basis, commands_based_on
from aggdesign.likelihood.method import Method
from aggdesign.likelihood.registry import method_named
from aggdesign.study import Generator, Study
from aggdesign.study.datasets import AggregateData, IndividualData, Summary
from aggdesign.study.resolved import contents_of

BY_TRIALS = commands_based_on(Basis.SIMULATED_TRIALS)
BY_INFORMATION = commands_based_on(Basis.INFORMATION)
BY_INFORMATION_OVER_TIMES = commands_based_on(Basis.INFORMATION_OVER_TIMES)
BY_DATA = commands_based_on(Basis.DATA)
WITH_DATA = (*BY_DATA, "interim")
"""The commands that fit the user's data, whatever they go on to do."""
SEARCHES = ("optimize", "protocol", "interim")
WITH_METHOD = (*BY_INFORMATION, *BY_INFORMATION_OVER_TIMES, *BY_TRIALS, *BY_DATA)
WITH_STUDY = (*WITH_METHOD, *commands_based_on(Basis.STUDY))
WITHOUT_STUDY = commands_based_on(Basis.OTHER_FILE)

_METHOD_OF_JOINT_SUMMARIES = "aggregate-mc"
"""What `likelihood.joint` fits summaries by, beside individual data."""


@dataclass(frozen=True)
class Call:
    """A command with one of its studies. Only `compare` has several.

    Attributes:
        result: What the command gave. Each rule knows which kind of result its commands give.
        options: Those that were given, where they differ from their defaults.
        given_study: None for a command that takes no study.
    """

    result: Any
    options: Mapping[str, Any]
    given_study: Study | None

    @property
    def command(self) -> str:
        """Its name, as it is typed."""
        return self.result.command

    @property
    def study(self) -> Study:
        """The study, for a rule of commands that have one."""
        assert self.given_study is not None
        return self.given_study

    @property
    def method(self) -> Method:
        """The method whose figures the result gives."""
        method = method_named(self.result.method)
        if self.command in BY_INFORMATION_OVER_TIMES and (stand_in := method.stand_in_for(self.study.model)):
            return method_named(stand_in)
        return method

    @property
    def generated(self) -> bool:
        """Whether a generator made the data."""
        return self.study.generator is not None and self.command not in (*WITH_DATA, "shrinkage")

    @property
    def generators(self) -> list[Generator]:
        """Those that made data: the study's, and in a search those of its scenarios."""
        studies = [self.study] if self.generated else []
        if self.command in SEARCHES and self.study.optimize.scenarios:
            studies += [scenario.study for scenario in contents_of(self.result.resolved).scenarios]
        return [study.generator for study in studies if study.generator is not None]

    @property
    def counts_trials(self) -> bool:
        """Whether a question was also answered by fitting simulated trials."""
        return self.command in ("power", "sample-size") and "simulated" in self.result.fields()

    @property
    def asks_for_interval(self) -> bool:
        """Whether it is the sample size for an interval within limits, which rests on drawn subjects."""
        return self.command == "sample-size" and "power" in self.result.fields()

    @property
    def tests_ratio(self) -> bool:
        """Whether it is the power of a likelihood-ratio test."""
        return self.command == "power" and self.result.test == "lrt"

    @property
    def fits_expected_data(self) -> bool:
        """Whether the model was fitted to the data that a very large trial would give."""
        return self.command in ("predict", "compare") or self.tests_ratio or bool(self.generators)

    @property
    def uses_objective(self) -> bool:
        """Whether the method's objective was evaluated, on data of any kind."""
        return self.command in (*BY_DATA, *BY_TRIALS) or self.fits_expected_data or self.counts_trials

    @property
    def uses_information(self) -> bool:
        """Under a generator the full information is the objective's Hessian, and not the method's formula."""
        if self.command not in (*BY_INFORMATION, *BY_INFORMATION_OVER_TIMES) or self.tests_ratio:
            return False
        files = [prior for prior in self.study.optimize.prior if isinstance(prior, str)]
        of_earlier_study = any(not file.lower().endswith(".json") for file in files)
        return not self.generated or self.options.get("fim") == "block" or of_earlier_study

    @property
    def of_fit(self) -> "Call":
        """The call of `fit` that an `interim` begins with; else this call."""
        return replace(self, result=self.result.so_far) if self.command == "interim" else self

    @property
    def estimated(self) -> bool:
        """Whether `fit` searched for estimates."""
        return self.result.converged is not None

    @property
    def has_records(self) -> bool:
        """Whether `fit` had individual data."""
        return any(isinstance(dataset, IndividualData) for dataset in self.result.data)

    @property
    def summaries(self) -> list[Summary]:
        """Those that `fit` had."""
        aggregates = [dataset for dataset in self.result.data if isinstance(dataset, AggregateData)]
        return [summary for dataset in aggregates for summary in dataset.summaries]

    def method_reads(self, option: str) -> bool:
        """Whether the method read this field of Integration in what the command asked of it."""
        if self.command == "interim" and self.of_fit.method_reads(option):
            return True
        if self.command == "fit" and self.method.name == "quadrature":
            return self._quadrature_reads(option)
        if self.uses_objective and option in self.method.objective_options:
            return True
        if self.uses_information and option in self.method.information_options:
            return True
        joint = self.command in BY_DATA and self.method.needs_individuals and bool(self.summaries)
        return joint and option in method_named(_METHOD_OF_JOINT_SUMMARIES).objective_options

    def _quadrature_reads(self, option: str) -> bool:
        """Its fit leaves some subjects to draws, and summaries to a method that suits the model."""
        from aggdesign.likelihood.methods.aggregate_gh import method_for_summaries

        if option == "nodes" and not self.has_records:
            return option in method_for_summaries(self.result.objective.population).objective_options
        return option == "nodes" or (option in ("samples", "seed") and self.result.monte_carlo is not None)
