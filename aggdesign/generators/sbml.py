"""A population simulated from an SBML model by libroadrunner."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from aggdesign.arrays import Floats
from aggdesign.errors import InputError, suggestion
from aggdesign.generators.one_by_one import OneByOneSource, SubjectFailed
from aggdesign.generators.sbml_document import declared_in, infusion_rate, with_infusions
from aggdesign.generators.source import doses_of, renamed
from aggdesign.generators.units import time_factor
from aggdesign.study import Study
from aggdesign.study.resolved import SbmlText, contents_of
from aggdesign.study.schedule import DoseEvent

RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-8, 1e-15
_STEADY, _MOST_INTERVALS = 1e-6, 1000


class SbmlSource(OneByOneSource):
    """A dose is added to the amount of a species, or to a parameter that follows a rate rule.

    Any other parameter can only be set to a single dose at time 0.
    """

    def __init__(self, study: Study) -> None:
        generator = study.generator
        document = contents_of(study).generator
        assert generator is not None and isinstance(document, SbmlText)
        self.generator, self.study_file = generator, study.source
        self.text, self.file = document.text, document.source
        self.declared = declared_in(self.text, self.file)
        self.factor, self.notes = time_factor(study, self.declared.seconds, self.file)
        self.settable = (self.declared.species | self.declared.quantities) - self.declared.assigned
        dosing = [doses_of(renamed(arm.schedule, generator.rename)) for arm in study.arms]
        self.targets = sorted({dose.state for doses in dosing for dose in doses})
        self.infused = tuple(sorted({dose.state for doses in dosing for dose in doses if dose.value > 0}))
        self._check_ids(study)
        self.stepwise = {
            name for name in self.targets if name in self.declared.species | self.declared.integrated
        }
        for doses in dosing:
            self._check_doses(doses)
        runner = _runner(self.text, self.file, ())
        runner.resetAll()  # It is shared, and holds the last subject's values.
        defaults = {name: float(runner[self._symbol(name)]) for name in generator.parameters}
        super().__init__(study, generator.parameters_given(defaults))
        self.wanted = [error.source or generator.output_key(name) for name, error in self.outputs.items()]
        self.notes += tuple(
            f"In {self.file}, '{name}' starts at {runner[name]:g}; the study's doses come on top of that."
            for name in self.targets
            if name in self.declared.species and runner[name] != 0
        )
        self.notes += tuple(
            f"The covariate '{name}' is not an id in {self.file}, so it has no effect on the generated data. "
            "Use `rename` if it stands for one."
            for name in dict.fromkeys(name for arm in study.arms for name in arm.covariates)
            if generator.rename.get(name, name) not in self.settable
        )

    def _check_ids(self, study: Study) -> None:
        generator, known = self.generator, self.declared.species | self.declared.quantities
        covariates = {name for arm in study.arms for name in arm.covariates}
        set_by_study = {name: f"generator.parameters.{name}" for name in generator.parameters}
        set_by_study |= {
            generator.rename[name]: "generator.rename" for name in covariates & set(generator.rename)
        }
        set_by_study |= dict.fromkeys(self.targets, "generator.rename")
        read = {column: f"generator.outputs.{name}.from" for name, column in generator.columns.items()}
        for name, place in {**read, **set_by_study}.items():
            if name not in known:
                fix = suggestion(name, sorted(known))
                if name in self.targets:
                    fix += " `rename` names the SBML id that takes the dose"
                raise InputError(f"There is no id '{name}' in {self.file}", fix, place, self.study_file)
            if name in set_by_study and name not in self.settable:
                cause = f"In {self.file}, '{name}' is computed by a rule and cannot be set"
                raise InputError(cause, "Name one of the values it is computed from", place, self.study_file)

    def _check_doses(self, doses: tuple[DoseEvent, ...]) -> None:
        for dose in doses:
            plain = dose.time == dose.value == dose.steady_interval == 0
            if dose.state not in self.stepwise and not plain:
                cause = f"'{dose.state}' is a constant in {self.file}, so it can only take a bolus at time 0"
                fix = "Give the dose to a species, or to a parameter with a rate rule"
            elif dose.time < 0:
                cause, fix = "An SBML model starts at time 0, after one of the doses", "Shift the times"
            elif dose.value > dose.steady_interval > 0:
                cause, fix = "A steady-state infusion outlasts its interval", "List the doses with `count`"
            else:
                continue
            raise InputError(cause, fix, "generator.rename", self.study_file)

    def _symbol(self, name: str) -> str:
        """A species stands for its concentration, unless the file says that it is an amount."""
        if name in self.declared.species and not _runner(self.text, self.file, ()).getHasOnlySubstanceUnits(
            name
        ):
            return f"[{name}]"
        return name

    def simulate(
        self, subject: dict[str, float], doses: tuple[DoseEvent, ...], times: Floats
    ) -> Mapping[str, Floats]:
        doses = tuple(
            dose._replace(
                time=dose.time * self.factor,
                amount=dose.amount * (self.generator.dose_scale or 1.0),
                value=dose.value * self.factor,
                steady_interval=dose.steady_interval * self.factor,
            )
            for dose in doses
        )
        start = {self._symbol(name): value for name, value in subject.items() if name in self.settable}
        for name in set(self.targets) - self.declared.species:
            start[name] = (
                0.0 if name in self.stepwise else sum(dose.amount for dose in doses if dose.state == name)
            )
        run = _Run(
            _runner(self.text, self.file, self.infused), [*map(self._symbol, self.wanted)], self.infused
        )
        try:
            values = run.subject(
                start, [dose for dose in doses if dose.state in self.stepwise], times * self.factor
            )
        except RuntimeError as error:
            raise SubjectFailed(f"libroadrunner stopped: {str(error).split(';')[0].strip()}") from None
        return dict(zip(self.wanted, values.T, strict=True))


class _Run:
    """One subject's course, from event to event, in the file's units."""

    def __init__(self, runner: Any, symbols: list[str], infused: tuple[str, ...]) -> None:
        self.runner, self.symbols, self.infused = runner, symbols, infused

    def subject(self, start: Mapping[str, float], doses: list[DoseEvent], times: Floats) -> Floats:
        model = self.runner.model
        original = {symbol: model[f"init({symbol})"] for symbol in start}
        try:
            self._start_from(start)
            for dose in doses:
                if dose.steady_interval > 0:
                    return self._after_steady_state(dose, doses, times)
            return self._course(doses, times, 0.0)
        finally:
            for symbol, value in original.items():
                model[f"init({symbol})"] = value

    def _start_from(self, start: Mapping[str, float]) -> None:
        for symbol, value in start.items():
            self.runner.model[f"init({symbol})"] = value
        self.runner.resetAll()

    def _after_steady_state(self, steady: DoseEvent, doses: list[DoseEvent], times: Floats) -> Floats:
        """Repeat the dose until the outputs repeat, and go on from that trough."""
        probes, previous = np.array([0.25, 1.0]) * steady.steady_interval, None
        for _ in range(_MOST_INTERVALS):
            values = self._course([steady._replace(time=0.0)], probes, 0.0)
            if previous is not None and np.allclose(values, previous, rtol=_STEADY, atol=0.0):
                return self._course([dose for dose in doses if dose.time >= steady.time], times, steady.time)
            previous = values
        raise SubjectFailed(f"no steady state within {_MOST_INTERVALS} doses")

    def _course(self, doses: list[DoseEvent], times: Floats, begin: float) -> Floats:
        values = np.tile([self.runner[symbol] for symbol in self.symbols], (len(times), 1))
        changes = {time for dose in doses for time in (dose.time, dose.time + dose.value)}
        edges = sorted({begin, times[-1], *changes})
        for low, high in pairwise(edge for edge in edges if begin <= edge <= times[-1]):
            self._give(doses, low)
            inside = (times > low) & (times <= high)
            points = np.unique([low, *times[inside], high])
            if high - low > 1e-12 * high:
                course = np.asarray(self.runner.simulate(times=points.tolist(), selections=self.symbols))
                values[inside] = course[1 : 1 + inside.sum()]
            else:
                values[inside] = [self.runner[symbol] for symbol in self.symbols]
        return values

    def _give(self, doses: list[DoseEvent], time: float) -> None:
        for dose in doses:
            if dose.time == time and dose.value == 0:
                self.runner[dose.state] += dose.amount
        for target in self.infused:
            running = (
                dose for dose in doses if dose.state == target and dose.time <= time < dose.time + dose.value
            )
            self.runner[infusion_rate(target)] = float(sum(dose.amount / dose.value for dose in running))


@lru_cache(maxsize=4)
def _runner(text: str, file: str, infused: tuple[str, ...]) -> Any:
    try:
        import roadrunner
    except ImportError:
        fix = 'Install it with: python -m pip install "aggdesign[sbml]"'
        raise InputError("An SBML generator needs libroadrunner", fix, "generator.sbml") from None
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    declared = declared_in(text, file)
    try:
        runner = roadrunner.RoadRunner(with_infusions(text, file, infused))
        for target in set(infused) - declared.integrated:
            runner.addReaction(f"aggdesign_infusion_{target}", [], [target], infusion_rate(target), True)
    except (RuntimeError, ValueError) as error:
        reason = " ".join(str(error).split())[:300]
        raise InputError(
            f"libroadrunner cannot load the model: {reason}", "Check the SBML", file=file
        ) from None
    runner.integrator.relative_tolerance = RELATIVE_TOLERANCE
    runner.integrator.absolute_tolerance = ABSOLUTE_TOLERANCE
    return runner
