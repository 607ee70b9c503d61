"""`sse`."""

from aggdesign.api.commands.trials import TrialFitting, estimator_for, label_of
from aggdesign.api.studies import FilePath, StudyLike, as_study, placing_faults
from aggdesign.assess.identity import fingerprint
from aggdesign.assess.performance import Design, Performance
from aggdesign.assess.simulation.empirical import RESAMPLES
from aggdesign.assess.simulation.replicates import Intervals
from aggdesign.assess.simulation.sse import Plan
from aggdesign.files.retrying_run import RetryingRun
from aggdesign.likelihood.method import Integration


def sse(
    study: StudyLike,
    method: str | None = None,
    replicates: int = 1000,
    out: FilePath | None = None,
    *,
    robust: bool = False,
    intervals: Intervals = "information",
    converged_only: bool = False,
    resamples: int = RESAMPLES,
    samples: int | None = None,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Performance:
    """Simulate trials, fit each, and summarise the estimates.

    Args:
        study: A `Study`, or the path of a study file.
        method: The estimator that the trial will use, such as "focei". Default: the study's
            `analysis.method`, or else "fo".
        replicates: The number of trials, at least 2. Default: 1,000.
        out: A folder that keeps the replicates as they finish. The same call then resumes the run, and one
            with more `replicates` extends it. Default: none.
        robust: Draw each trial's true values from 50% to 200% of the study's.
        intervals: The standard errors behind the coverage: "information", "hessian" or "sandwich".
            Default: "information".
        converged_only: Leave fits that did not converge out of the statistics.
        resamples: The size of the bootstrap behind the intervals, at least 100. Default: 10,000.
        samples: The number of Monte Carlo draws, where any are made. Default: until their error is small.
        seed: The same seed gives the same numbers. Default: 0.
        jobs: The number of cores to use. Default: all.
        scheduler: The address of a Dask scheduler to run on. Default: this computer.

    Returns:
        The mean, bias, SD, RMSE and coverage of each estimate with their Monte Carlo errors, the empirical
            D-criterion, and every trial's estimates in the table "replicates".

    Raises:
        InputError: The study or an option has a fault, `out` holds a different run, or the work would be too
            large.
        ComputationError: The model cannot be solved, or too few trials can be fitted.

    Examples:
        >>> import aggdesign as ad
        >>> study = ad.load("examples/warfarin.toml")
        >>> simulated = ad.sse(study, "focei", replicates=50, out="run", jobs=1)
        >>> clearance = simulated.to_dict()["parameters"]["CL"]
        >>> print(f"{clearance['mean']:.2f}, SD {clearance['sd']:.3f}")
        0.15, SD 0.006
    """
    study = as_study(study)
    fitting = TrialFitting(estimator_for(study, method), Integration(seed, samples), jobs, scheduler)
    plan = Plan(replicates, robust, intervals, converged_only, resamples)
    with placing_faults(study):
        fitting.check_size("sse", study)
        store = None if out is None else RetryingRun(out, fingerprint(study))
        outcome = fitting.simulate(study, plan, store=store)
    return fitting.performance("sse", study, Design(label_of(study), simulated=outcome), robust)
