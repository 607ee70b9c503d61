"""Features of a study that not every kind of generator can heed, and what is said when one cannot."""

from collections.abc import Collection, Iterator
from enum import Enum, auto
from itertools import filterfalse

from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.study import Generator, Study


class Feature(Enum):
    """What a kind of source may list in `supports`."""

    BETWEEN_OCCASIONS = auto()
    """Parameters that take a new value on each occasion."""
    COVARIATES = auto()
    """Curves that depend on a subject's covariates."""


def check_support(study: Study, supported: Collection[Feature]) -> Warnings:
    """Refuse what the generator states and cannot do. Warn of what the arms give and it cannot use."""
    generator = study.generator
    if generator is None:
        return ()
    if Feature.BETWEEN_OCCASIONS not in supported:
        _refuse_occasions(generator)
    if Feature.COVARIATES not in supported:
        return (*_ignored_covariates(study, generator), *_doses_by_unrelated_covariates(study, generator))
    return ()


def _refuse_occasions(generator: Generator) -> None:
    for name, parameter in generator.parameters.items():
        if parameter.iov:
            key = "iov_var" if parameter.iov_sd is None else "iov_sd"
            cause = (
                f"A generator given by {generator.kind} cannot vary between occasions, so it takes no {key}"
            )
            fix = "Write the generator as equations or, with one occasion, add this variance to iiv_var"
            raise InputError(cause, fix, f"generator.parameters.{name}.{key}")


def _ignored_covariates(study: Study, generator: Generator) -> Iterator[WarningText]:
    joints = [arm.joint_covariates for arm in study.arms]
    for name in filterfalse(generator.uses_covariate, study.model.covariate_names):
        typical = {dict(arm.schedule.covariates)[name] for arm in study.arms}
        if len(typical) > 1 or any(name in joint.varying for joint in joints):
            how = "differs between subjects"
        elif any(name in joint.changing for joint in joints):
            how = "changes over time"
        else:
            continue
        yield WarningText(
            WarningKind.GENERATOR,
            f"The covariate '{name}' {how}, but a generator given by {generator.kind} does not depend on it: "
            "the generated data show no effect of it.",
        )


def _doses_by_unrelated_covariates(study: Study, generator: Generator) -> Iterator[WarningText]:
    """The doses reach any generator, but its subjects have weights of their own that nothing tells."""
    names = (
        name for arm in study.arms for name in arm.dose_covariates if name in arm.joint_covariates.varying
    )
    for name in dict.fromkeys(names):
        yield WarningText(
            WarningKind.GENERATOR,
            f"Doses depend on '{name}', and the subjects of a generator given by {generator.kind} have none "
            f"that is known. Each gets the dose of an unrelated {name} drawn from the arm, so exposure "
            "varies more than it would if they were dosed by their own.",
        )
