"""A population simulated from an SBML model by libroadrunner."""

import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.generators.sources.one_by_one import OneByOneSource, SubjectFailed, SubjectValues
from aggdesign.generators.sources.sbml.arms import (
    check_changing,
    check_steady_states,
    may_be_infused,
    sampled_at_points,
)
from aggdesign.generators.sources.sbml.course import Change, Course, Delivery
from aggdesign.generators.sources.sbml.document import declared_in
from aggdesign.generators.sources.sbml.inputs import Inputs, with_inputs
from aggdesign.generators.sources.steps import Steps
from aggdesign.generators.sources.units import time_factor
from aggdesign.study import Parameter, Study
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.model.parameter import constant_or_table
from aggdesign.study.resolved import SbmlText, contents_of
from aggdesign.study.settings.generator_curves import curve_plan

RELATIVE_TOLERANCE = 1e-8
ABSOLUTE_TOLERANCE = 1e-15
_LONGEST_REASON = 300  # the characters of libroadrunner's message that are shown

_loading = threading.Lock()
_thread = threading.local()


class SbmlSource(OneByOneSource):
    """A dose is added to the amount of a species, or to a parameter that follows a rate rule.

    Any other parameter can only be set to a single dose at time 0.

    Attributes:
        text: The model, with any submodels written out.
        declared: Its ids, and how they depend on one another.
        factor: How many of the file's time units make one of the study's.
        settable: The ids whose initial value can be set.
        covariates: The id that each of the study's covariates would have in the file.
        set_parameters: The generator's parameters, but for those that only its own equations use.
        varied: The ids that take each subject's own parameter or covariate.
        targets: The ids that take doses.
        dose_parameters: Those of them that are set to the dose, which the model then gives in its own way.
        inputs: What the model is edited to accept.
        settling: The ids whose values must repeat at a steady state. Of the others, only the gains must.
    """

    def __init__(self, study: Study) -> None:
        generator = study.generator
        document = contents_of(study).generator
        assert generator is not None and isinstance(document, SbmlText)
        self.generator = generator
        self.study_file = study.source
        self.file = document.source
        self.text = _flattened(document.text, self.file)
        self.declared = declared_in(self.text, self.file)
        self.factor, unit_warnings = time_factor(study, self.declared.seconds, self.file)
        self.settable = self.declared.ids - self.declared.assigned
        self.covariates = {
            name: generator.rename.get(name, name)
            for arm in study.arms
            for name in arm.joint_covariates.order
        }
        self.plan = curve_plan(study)
        only_in_equations = set(self.plan.system.free_names) - self.declared.ids
        self.set_parameters = [name for name in generator.parameters if name not in only_in_equations]
        self.varied = set(self.set_parameters) | (set(self.covariates.values()) & self.settable)

        doses = [self._delivery(dose) for arm in study.arms for dose in self._doses(arm.schedule)]
        self.targets = {dose.target for dose in doses}
        self._check_ids()
        dosed = self.targets & self.declared.integrated.union(self.declared.species)
        self.dose_parameters = sorted(self.targets - dosed)
        for dose in doses:
            self._check_dose(dose)
        check_steady_states(study, self.file)
        self.inputs = Inputs(
            started=tuple(sorted(self.varied.union(self.dose_parameters))),
            dosed=tuple(sorted(dosed)),
            infused=tuple(
                sorted(
                    {dose.target for dose in doses if dose.rate or dose.duration}
                    | may_be_infused(study, generator)
                )
            ),
        )

        self.settling = sampled_at_points(study, self.plan)
        in_file = self._values_in_file(sorted(self.targets.union(self.set_parameters)))
        super().__init__(study, generator.parameters_given(in_file))
        reaching = {name: sbml_id for name, sbml_id in self.covariates.items() if sbml_id in self.settable}
        check_changing(study, reaching, self.declared, self._course([], {}).has_events, self.file)
        self.warnings = (
            *unit_warnings,
            *self._initial_value_warnings(in_file),
            *self._dilution_warnings(),
            *self._covariate_warnings(study, reaching),
            *self._early_sample_warnings(study),
        )

    def simulate(
        self, subject: SubjectValues, doses: tuple[DoseEvent, ...], times: Floats
    ) -> Mapping[str, Floats]:
        """A subject fails where libroadrunner's solver does, or where no steady state is reached."""
        names = self.curve_names
        deliveries = [self._delivery(dose) for dose in doses]
        individual = {}
        changes = []
        for name in self.varied.intersection(subject):
            value = subject[name]
            individual[name] = value.values[0] if isinstance(value, Steps) else value
            if isinstance(value, Steps):
                steps = zip(value.times, value.values[1:], strict=True)
                changes += [Change(time * self.factor, name, later) for time, later in steps]
        for dose in deliveries:
            self._check_interval(dose)
        amounts = {
            name: sum((dose.amount for dose in deliveries if dose.target == name), 0.0)
            for name in self.dose_parameters
        }
        added = [dose for dose in deliveries if dose.target in self.inputs.dosed]
        try:
            values = self._course(names, individual | amounts).values(added, times * self.factor, changes)
            if any(amounts.values()) and times[0] <= 0:
                # A sample at time 0 is taken before the dose, which the initial values already hold.
                undosed = self._course(names, individual | dict.fromkeys(amounts, 0.0))
                values[times <= 0] = undosed.initial_values()
        except RuntimeError as error:
            reason = str(error).split(";")[0].strip()
            raise SubjectFailed(f"libroadrunner stopped: {reason}") from None
        return dict(zip(names, np.transpose(values), strict=True))

    def typical_values(self, names: Iterable[str] = ()) -> Mapping[str, Parameter]:
        """Any id of the file that is not computed by a rule, dosed or a covariate can be set too."""
        others = sorted(self.settable.intersection(names) - self.varied - self.targets)
        in_file = self._values_in_file(others) if others else {}
        constants = {name: Parameter(**constant_or_table(value)) for name, value in in_file.items()}
        return {**self.drawn.parameters, **constants}

    def _course(self, names: list[str], start: Mapping[str, float]) -> Course:
        symbols = [self.declared.symbol(name) for name in names]
        runner = _runner(self.text, self.file, self.inputs)
        may_grow = [name not in self.settling for name in names]
        return Course(runner, self.inputs, symbols, start, self.factor, may_grow)

    def _values_in_file(self, names: list[str]) -> dict[str, float]:
        return dict(zip(names, self._course(names, {}).initial_values().tolist(), strict=True))

    def _moves_undosed(self, span: float) -> bool:
        """Whether any output changes within this time when no dose is given."""
        course = self._course(self.curve_names, dict.fromkeys(self.dose_parameters, 0.0))
        try:
            first, last = course.values([], np.array([0.0, span * self.factor]))
        except RuntimeError:
            return True
        return not np.allclose(first, last, rtol=1e-6, atol=0.0)

    def _delivery(self, dose: DoseEvent) -> Delivery:
        amount = dose.amount * self.generator.dose_scale
        if dose.is_endless:
            duration = dose.runs_on * self.factor
            rate = dose.value * self.generator.dose_scale / self.factor
        else:
            duration = (dose.amount / dose.value if dose.form == "rate" else dose.value) * self.factor
            rate = amount / duration if duration else 0.0
        return Delivery(
            time=dose.time * self.factor,
            target=dose.state,
            amount=amount,
            duration=duration,
            steady_interval=dose.steady_interval * self.factor,
            rate=rate,
        )

    def _check_ids(self) -> None:
        """Refuse an id that the file lacks, or that the study sets although a rule computes it."""
        generator = self.generator
        set_by_study = {name: f"generator.parameters.{name}" for name in self.set_parameters}
        set_by_study |= {
            sbml_id: "generator.rename"
            for name, sbml_id in self.covariates.items()
            if name in generator.rename and sbml_id not in self.plan.covariates
        }
        set_by_study |= dict.fromkeys(sorted(self.targets), "generator.rename")
        read = {column: f"generator.outputs.{name}.from" for name, column in generator.columns.items()}
        read |= {reading.column: reading.place for reading in self.plan.read.values()}
        for name, place in {**read, **set_by_study}.items():
            if name not in self.declared.ids:
                fix = suggestion(name, sorted(self.declared.ids))
                if name in self.targets:
                    fix += " `rename` names the SBML id that takes the dose"
                raise InputError(f"There is no id '{name}' in {self.file}", fix, place, self.study_file)
            if name in set_by_study and name not in self.settable:
                cause = f"In {self.file}, '{name}' is computed by a rule and cannot be set"
                raise InputError(cause, "Name one of the values it is computed from", place, self.study_file)

    def _check_dose(self, dose: Delivery) -> None:
        """Refuse a dose that this model cannot take."""
        declared = self.declared
        target = dose.target
        is_set = target in self.dose_parameters
        outputs_follow_clock = any(read.column in declared.follow_clock for read in self.plan.read.values())
        if target in declared.compartments:
            inside = [name for name, species in declared.species.items() if species.compartment == target]
            cause = f"'{target}' is a compartment in {self.file}, so a dose would change its size"
            fix = f"Name the species that takes the dose with `rename`. {suggestion('', inside)}".strip()
        elif is_set and not dose.time == dose.duration == dose.steady_interval == 0:
            cause = f"'{target}' has no rate rule in {self.file}, so it can only take a bolus at time 0"
            fix = "Give the dose to a species, or to a parameter with a rate rule"
        elif is_set and target in self.varied:
            cause = f"'{target}' is set to the dose, and also as a parameter or covariate"
            fix = "Keep one of the two"
        elif dose.time < 0:
            cause = "An SBML model starts at time 0, after one of the doses"
            fix = "Shift the times"
        elif dose.steady_interval > 0 and (declared.dynamics_follow_clock or outputs_follow_clock):
            cause = (
                f"A steady-state dose needs a model that does not depend on the time, and {self.file} does"
            )
            fix = "List the doses with `count`"
        else:
            self._check_interval(dose)
            return
        raise InputError(cause, fix, "generator.rename", self.study_file)

    def _check_interval(self, dose: Delivery) -> None:
        """Asked of each subject's doses too, as their length may depend on covariates."""
        if dose.duration > dose.steady_interval > 0:
            cause = "A steady-state infusion outlasts its interval"
            raise InputError(cause, "List the doses with `count`", "generator.rename", self.study_file)

    def _initial_value_warnings(self, in_file: Mapping[str, float]) -> Iterator[WarningText]:
        """Where the study and the file both have a say in an initial value."""
        for name in self.inputs.dosed:
            if in_file[name] != 0:
                start = f"In {self.file}, '{name}' starts at {in_file[name]:g}"
                yield WarningText(WarningKind.GENERATOR, f"{start}; the study's doses come on top of that.")
        for name in self.inputs.started:
            causes = self.declared.computed_from.get(name, frozenset()).intersection(self.inputs.started)
            if causes:
                yield WarningText(
                    WarningKind.GENERATOR,
                    f"In {self.file}, '{name}' is computed from {', '.join(sorted(causes))}. "
                    f"The study sets '{name}' itself, so it no longer follows.",
                )

    def _dilution_warnings(self) -> Iterator[WarningText]:
        """For constant species whose compartment differs between subjects."""
        given = set(self.inputs.started) | self.declared.assigned | set(self.declared.computed_from)
        for name, species in self.declared.species.items():
            sizes = self.declared.sized_by.get(species.compartment, frozenset()) & self.varied
            if species.keeps_amount and sizes and name not in given:
                yield WarningText(
                    WarningKind.GENERATOR,
                    f"In {self.file}, the constant species '{name}' keeps its amount, so its concentration "
                    f"changes with {', '.join(sorted(sizes))}. To hold the concentration, give it in "
                    "[generator.parameters].",
                )

    def _covariate_warnings(self, study: Study, reaching: Collection[str]) -> Iterator[WarningText]:
        """For covariates that the file has no place for, unless they only serve doses or those that have."""
        with_effect = set()
        for arm in study.arms:
            joint = arm.joint_covariates
            with_effect |= joint.sources([*reaching, *self.plan.covariates.values()])
            with_effect |= joint.sources(arm.dose_covariates).difference(study.model.covariate_names)
        for name, sbml_id in self.covariates.items():
            if sbml_id not in self.settable and name not in with_effect:
                reason = "is computed by a rule" if sbml_id in self.declared.ids else "is not an id"
                yield WarningText(
                    WarningKind.GENERATOR,
                    f"The covariate '{name}' {reason} in {self.file}, so it has no effect on the generated "
                    "data. Use `rename` if it stands for one.",
                )

    def _early_sample_warnings(self, study: Study) -> Iterator[WarningText]:
        """For samples before time 0, where the model has no course."""
        times = [
            sample.time if sample.start is None else sample.start for arm in study.arms for sample in arm.plan
        ]
        earliest = min(times, default=0)
        if earliest < 0 and self._moves_undosed(-earliest):
            yield WarningText(
                WarningKind.GENERATOR,
                f"{self.file} starts at time 0 and changes without a dose. Samples before 0 get its initial "
                "values; shift all times to follow its course.",
            )


@lru_cache(maxsize=4)
def _flattened(text: str, file: str) -> str:
    """The model with its submodels written out, so that all of its rules and events can be seen."""
    return _loaded(text, file).getSBML() if declared_in(text, file).has_submodels else text


def _runner(text: str, file: str, inputs: Inputs) -> Any:
    """The compiled model with these inputs. It holds the state of a subject, so each thread has its own."""
    _library()
    if not hasattr(_thread, "runner"):
        _thread.runner = lru_cache(maxsize=4)(_new_runner)
    return _thread.runner(text, file, inputs)


def _new_runner(text: str, file: str, inputs: Inputs) -> Any:
    runner = _loaded(with_inputs(text, file, inputs), file)
    runner.integrator.relative_tolerance = RELATIVE_TOLERANCE
    runner.integrator.absolute_tolerance = ABSOLUTE_TOLERANCE
    return runner


def _loaded(text: str, file: str) -> Any:
    roadrunner = _library()
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    try:
        with _loading:
            return roadrunner.RoadRunner(text)
    except (RuntimeError, ValueError) as error:
        reason = " ".join(str(error).split(", at ")[0].split())[:_LONGEST_REASON]
        cause = f"libroadrunner cannot load the model: {reason}"
        raise InputError(cause, "Check the SBML", file=file) from None


def _library() -> Any:
    """The `roadrunner` module, which is an optional dependency."""
    try:
        import roadrunner
    except ImportError:
        fix = 'Install it with: python -m pip install "aggdesign[sbml]"'
        raise InputError("An SBML generator needs libroadrunner", fix, "generator.sbml") from None
    return roadrunner
