"""`compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

from aggdesign.api.commands.trials import TrialFitting, label_of, shared_estimator
from aggdesign.api.studies import StudyLike, as_study, placing_faults
from aggdesign.assess.compare import Ranking, check_comparable, rankings, references
from aggdesign.assess.performance import Design, Performance
from aggdesign.assess.simulation.empirical import RESAMPLES, check_resamples
from aggdesign.assess.simulation.sse import Plan
from aggdesign.core.errors import InputError
from aggdesign.core.warnings import WarningKind, Warnings, WarningText
from aggdesign.likelihood.method import Integration
from aggdesign.study import Study


def compare(
    *studies: StudyLike | Sequence[StudyLike] | Mapping[str, StudyLike],
    method: str | None = None,
    replicates: int | None = None,
    robust: bool = False,
    resamples: int = RESAMPLES,
    samples: int | None = None,
    nodes: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Performance:
    """Which of these designs is best, and is the difference real?

    Each design is predicted as by `predict` and, with `replicates`, simulated as by `sse`. The D-criterion
    decides, or under a generator the relative RMSE.

    Args:
        *studies: Two or more studies that estimate the same parameters, each a `Study` or a path. Give them
            one by one, as a list, or as a dict by label.
        method: The estimator that the trial will use, such as "focei". Default: the studies'
            `analysis.method`, on which those that have one must agree, or else as in `predict`.
        replicates: Also simulate this many trials of each design. Default: none.
        robust: Draw each simulated trial's true values from 50% to 200% of the study's. It needs
            `replicates`.
        resamples: The size of the bootstrap behind the intervals, at least 100. Default: 10,000.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        nodes: Quadrature nodes for each random effect, where a method has any. Default: the method's choice.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        The figures of each design, and the efficiency of each against the first, as a ratio with its 95%
            interval.

    Raises:
        InputError: A study or an option has a fault, the studies estimate different parameters, or the work
            would be too large.
        ComputationError: A model cannot be solved or fitted.

    Examples:
        >>> import aggdesign as ad
        >>> rich = ad.load("examples/warfarin.toml")
        >>> sparse = rich.replace(arms=[rich.arms[0].replace(samples={"cp": [1, 6, 24, 120]})])
        >>> comparison = ad.compare({"rich": rich, "sparse": sparse}, method="focei", jobs=1)
        >>> comparison.to_dict()["best"]
        'rich'
    """
    by_label = _labelled(studies)
    fitting = TrialFitting(
        shared_estimator(by_label, method), Integration(seed, samples, nodes), jobs, scheduler
    )
    check_resamples(resamples)
    if robust and replicates is None:
        cause = "robust draws the true values of simulated trials, and without replicates there are none"
        raise InputError(cause, "Give replicates too, or leave out robust", "robust")
    plan = None if replicates is None else Plan(replicates, robust, resamples=resamples)
    check_comparable(by_label)
    for study in by_label.values():
        with placing_faults(study):
            fitting.check_size("predict", study)
    designs = _assessed(by_label, fitting, plan)
    return Performance(
        command="compare",
        method=fitting.method.name,
        designs=designs,
        rankings=_ranked(designs, resamples, seed),
        robust=robust,
        study=next(iter(by_label.values())),
        seed=seed,
        warnings=_warnings(designs, robust),
    )


def _labelled(given: Sequence[Any]) -> dict[str, Study]:
    """The studies by distinct labels, in whichever of the three forms they were given."""
    if len(given) == 1 and isinstance(given[0], Mapping):
        return {str(label): as_study(study) for label, study in given[0].items()}
    if len(given) == 1 and isinstance(given[0], list | tuple):
        given = given[0]
    studies = [as_study(study) for study in given]
    labels = [label_of(study, number) for number, study in enumerate(studies, 1)]
    by_label = {}
    for number, (label, study) in enumerate(zip(labels, studies, strict=True), 1):
        distinct = f"{label} ({number})" if labels.count(label) > 1 else label
        by_label[distinct] = study
    return by_label


def _assessed(by_label: Mapping[str, Study], fitting: TrialFitting, plan: Plan | None) -> tuple[Design, ...]:
    """Each design with its predicted outcome and, if there is a plan, its simulated one."""
    designs = []
    for label, reference in references(by_label, fitting.method, fitting.integration, fitting.jobs).items():
        study = by_label[label]
        with placing_faults(study):
            predicted = fitting.predict(study, reference)
            simulated = None if plan is None else fitting.simulate(study, plan, reference)
        designs.append(Design(label, predicted, simulated))
    return tuple(designs)


def _ranked(designs: Sequence[Design], resamples: int, seed: int) -> tuple[Ranking, ...]:
    """The rankings by the predicted outcomes, and then by any simulated ones."""
    ranked: list[Ranking] = []
    for source in designs[0].outcomes():
        outcomes = {design.label: design.outcomes()[source] for design in designs}
        ranked += rankings(outcomes, source, resamples, seed)
    return tuple(ranked)


def _warnings(designs: Sequence[Design], robust: bool) -> Warnings:
    warnings = []
    for design in designs:
        for outcome in design.outcomes().values():
            warnings += [warning.reworded(f"{design.label}: {warning}") for warning in outcome.warnings]
    if robust:
        text = "robust applies to the simulated figures. The predicted ones are at the study's values."
        warnings.append(WarningText(WarningKind.COMPARISON, text))
    return tuple(dict.fromkeys(warnings))
