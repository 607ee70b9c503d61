"""When two resolved studies are the same. Files count by what they hold, not by their names or folders."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

from aggdesign.study import Arm, Generator, Model, Study
from aggdesign.study.language.equations import Equations
from aggdesign.study.paths import path_keys
from aggdesign.study.resolved import contents_of


class Truth(NamedTuple):
    """What a study says of its population, whatever the design: the fitted model and the source of data.

    Attributes:
        time_unit: The study's.
        tables: The keys of the model and of the generator, but for equations and paths.
        statements: The equations of each as parsed, with those of library models.
        file_digest: Of the generator's files. Empty if it has none.
        function: A generator's Python function. Nothing can show that two agree everywhere, so a function
            equals only itself.
    """

    time_unit: str
    tables: tuple[dict[str, Any] | None, ...]
    statements: tuple[list[tuple[object, ...]] | None, ...]
    file_digest: str
    function: Callable[..., Any] | None


def truth_of(study: Study) -> Truth:
    """Equal for two resolved studies only if they fit the same model to the same population."""
    generator = study.generator
    generator_keys = _keys(generator) if generator else None
    generator_statements = None
    if generator and generator.model:
        generator_statements = _statements(generator.model.system)
    elif generator and generator.equations.strip():
        generator_statements = _statements(generator.definitions)
    return Truth(
        time_unit=study.time_unit,
        tables=(_keys(study.model), generator_keys),
        statements=(_statements(study.model.system), generator_statements),
        file_digest=contents_of(study).generator_digest,
        function=generator.function if generator else None,
    )


def fingerprint(study: Study) -> str:
    """A digest of the truth and the arms, which is all that simulated trials depend on.

    Saved runs hold it, so the text that is hashed here must stay as it is. A Python function is known by the
    data that it gives for two subjects an arm.
    """
    truth = truth_of(study)
    arms = [
        (arm.subjects, arm.schedule, sorted(arm.distributions.items()), *_differences_between_subjects(arm))
        for arm in study.arms
    ]
    parts: list[object] = [truth.time_unit, arms]
    for table in (study.model, study.generator):
        if table is None:
            parts.append(None)
        else:
            parts.append(table.model_dump_json(exclude=_known_by_content(table), exclude_defaults=True))
    parts += truth.statements
    if truth.file_digest:
        parts.append(truth.file_digest)
    if truth.function:
        from aggdesign.generators.trial import TrialSimulator

        trial = TrialSimulator(study).quasi([2] * len(study.arms), 0, 0)
        parts.append(trial.values.astype("f4").tolist())
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _differences_between_subjects(arm: Arm) -> list[object]:
    """What the typical subject's schedule and the typed distributions do not show. Usually nothing."""
    joint = arm.joint_covariates
    parts: list[object] = []
    by_covariates = [dose for dose in arm.doses if not set(dose.uses).isdisjoint(joint.varying)]
    if by_covariates:
        parts.append([dose.model_dump(exclude_defaults=True) for dose in by_covariates])
    parts += [(name, arm.covariates[name]) for name in sorted(joint.varying) if name not in joint.drawn]
    parts += sorted((sorted(pair.between), pair.corr) for pair in arm.correlations)
    if joint.columns:
        parts.append(joint.rows.digest)
    return parts


def _keys(table: Model | Generator) -> dict[str, Any]:
    return table.model_dump(exclude=_known_by_content(table))


def _known_by_content(table: Model | Generator) -> set[str]:
    """The keys that count by what they stand for, and not by their text."""
    return {"equations", "library", *(key[0] for key in path_keys(type(table)))}


def _statements(system: Equations) -> list[tuple[object, ...]]:
    return [(statement.kind, statement.name, statement.expression) for statement in system.statements]
