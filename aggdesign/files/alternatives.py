"""The files behind an alternative model of `sse`: further covariates, and a folder for its fits."""

import copy
import hashlib
import os
import re
from collections.abc import Sequence

import numpy as np

from aggdesign.core.errors import InputError
from aggdesign.core.text.ledger import AnyPath
from aggdesign.files.retrying_run import RetryingRun
from aggdesign.study import Arm, Study
from aggdesign.study.base import FrozenDict
from aggdesign.study.resolved import SbmlText, contents_of

ALTERNATIVES = "alternatives"
_LONGEST_NAME = 40
_DIGEST_DIGITS = 12


def alternative_run(folder: AnyPath, name: str, fingerprints: Sequence[str]) -> RetryingRun:
    """A saved run of its own within the study's. A changed model gets a new one, so fits are never mixed.

    Args:
        folder: The study's run.
        name: The alternative's.
        fingerprints: Of the study that makes the trials, and of the one that is fitted to them.
    """
    digest = hashlib.sha256(" ".join(fingerprints).encode()).hexdigest()
    plain_name = re.sub(r"[^\w-]+", "-", name, flags=re.ASCII).strip("-")[:_LONGEST_NAME] or "model"
    return RetryingRun(os.path.join(folder, ALTERNATIVES, f"{plain_name}-{digest[:_DIGEST_DIGITS]}"), digest)


def with_columns(study: Study, covariates: Sequence[str]) -> Study:
    """A resolved study whose population files give these covariates too, for the very same subjects."""
    lacking = {name for arm in study.arms if arm.population for name in _lacking(arm, covariates)}
    if not lacking:
        return study
    from aggdesign.files.named.populations import with_rows

    # A column is read if a derived quantity names it.
    asking = study.description().unchecked(
        derived=FrozenDict({**study.derived, "": "+".join(sorted(lacking))})
    )
    generator = contents_of(study).generator
    read = with_rows(asking, generator.text if isinstance(generator, SbmlText) else None)
    pairs = zip(study.arms, read, strict=True)
    return study.unchecked(arms=tuple(_widened(own, wider, covariates) for own, wider in pairs))


def _lacking(arm: Arm, covariates: Sequence[str]) -> list[str]:
    return [name for name in covariates if name not in arm.joint_covariates.order]


def _widened(own: Arm, wider: Arm, covariates: Sequence[str]) -> Arm:
    """The arm with the columns of `wider`. Subjects keep their order, as a draw picks one by its place."""
    added = _lacking(own, covariates)
    if own.population is None or not added:
        return own
    file = own.population.file
    if absent := _lacking(wider, added):
        cause = f"It uses {absent[0]}, which neither the study's arms nor {file} give"
        raise InputError(cause, "Add it to the parameters, or to that file", "model")
    before = own.joint_covariates.rows.columns
    rows = copy.copy(wider.joint_covariates.rows)
    if before and rows.count == own.joint_covariates.rows.count:
        ranks = np.argsort(np.lexsort(list(before.values())))
        order = np.lexsort([rows.columns[name] for name in before])[ranks]
        rows.columns = {name: column[order] for name, column in rows.columns.items()}
        if all(np.array_equal(column, rows.columns[name]) for name, column in before.items()):
            return own.with_rows(rows)
    reason = "some rows lack a value there" if before else "the study reads no column of that file"
    cause = f"It uses {', '.join(added)} of {file}, and {reason}, so its subjects would not be the study's"
    quantities = " and ".join(f'mean_{name} = {{ of = "{name}", over = "subjects" }}' for name in added)
    raise InputError(cause, f"Let the study read the same: add {quantities} to its [derived]", "model")
