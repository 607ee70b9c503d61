"""`optimize`: search, keep the best design through an interruption, and describe it."""

import math
from dataclasses import replace

from aggdesign.assess.evaluate import Precision, evaluate
from aggdesign.assess.trials import population_of
from aggdesign.core.errors import AggdesignError
from aggdesign.likelihood.registry import method_named
from aggdesign.search.algorithms.best_so_far import finishing
from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.algorithms.splitting import split
from aggdesign.search.algorithms.support import fragility, support_of
from aggdesign.search.optimum import Contender, Optimum
from aggdesign.search.problem import Problem
from aggdesign.search.scoring.information import InformationScorer
from aggdesign.search.scoring.scorer import Design, Scored, Scorer
from aggdesign.search.undefined_times import GeneratedCurves, gap_warnings, gaps_in, without_end_gaps


def optimize(problem: Problem, jobs: int | None = None, scheduler: str | None = None) -> Optimum:
    population_of(problem.study)
    notes, method = list(problem.check()), method_named(problem.method)
    searcher = Searcher(problem, jobs, scheduler)
    bound = None
    contenders: tuple[Contender, ...] = ()
    interrupted = False
    scorer: Scorer
    if problem.study.generator is not None:
        from aggdesign.search.one_step import OneStep

        gaps = gaps_in(problem, GeneratedCurves(problem))
        if gaps:  # the generator's curves are stored over the whole range
            problem = without_end_gaps(problem, gaps)
            searcher = Searcher(problem, jobs, scheduler)
        one_step = OneStep(problem, searcher, jobs)
        scorer = one_step.scorer
        notes += one_step.notes
    else:
        scorer = InformationScorer(replace(problem, method=method.information_stand_in or problem.method))
        gaps = gaps_in(problem, scorer)
    notes += gap_warnings(gaps)
    best = Scored(scorer.score(searcher.start), searcher.start)
    try:
        if problem.study.generator is not None:
            best, contenders = one_step.run()
            notes += one_step.notes
        elif method.information_stand_in:
            best = _best_by_own_method(problem, searcher, scorer)
            by_stand_in = "support points" if problem.criterion == "D" else "criterion and the support points"
            notes.append(
                f"The search used {method.information_stand_in} and foce; "
                f"{method.name} chose among their optima "
                f"and gives the standard errors. The figures for the {by_stand_in} are by "
                f"{method.information_stand_in}."
            )
        else:
            best = searcher.run(scorer)[0]
        if problem.settings.max_arms > 1 and isinstance(scorer, InformationScorer):
            best, bound = split(searcher, scorer, best)
    except KeyboardInterrupt:
        interrupted = True
        leaders = [best.design, *(one.design for one in searcher.leader.best.values())]
        whole = [design for design in leaders if all(group.subjects % 1 == 0 for group in design)]
        best = max((Scored(scorer.score(design), design) for design in whole), key=lambda one: one.score)
        notes.append(
            "The search was interrupted. This is the best design so far, and may not be the optimum."
        )
    with finishing():
        best = best if contenders else searcher.tidied(scorer, best)
        found, start = _evaluated(problem, best.design, jobs), None
        try:
            start = _evaluated(problem, problem.start, jobs)
        except AggdesignError as error:
            notes.append(f"The starting design could not be evaluated: {error}")
        efficiency = (
            math.exp(min(best.score - scorer.score(problem.start), 700))
            if scorer.estimable(problem.start)
            else math.nan
        )
        measure = scorer.measure(best.score)
        if problem.criterion == "D" and start and start.uncertainty.dimension == found.uncertainty.dimension:
            efficiency, measure = found.d_criterion / start.d_criterion, ("log_det", found.log_det)
        elif problem.criterion == "rmse" and contenders:
            efficiency, measure = (
                (contenders[0].rmse / contenders[-1].rmse) ** 2,
                (measure[0], contenders[-1].rmse),
            )
        if not math.isfinite(efficiency):
            notes.append(
                "The starting design cannot estimate everything, so there is no efficiency against it."
            )
        elif efficiency < 0.9999 and scorer.score(searcher.start) != scorer.score(problem.start):
            notes.append("The starting design is better, but breaks the limits in [optimize].")
        if problem.settings.prior and math.isfinite(efficiency):
            notes.append(
                "The efficiency is that of the prior and this study together, so it is not a factor on the "
                "number of subjects."
            )
        notes += fragility(problem, scorer, best.design)
        found = replace(found, warnings=tuple(dict.fromkeys((*found.warnings, *notes))))
        return Optimum(
            **vars(found),
            criterion=problem.criterion,
            measure=measure,
            efficiency=efficiency,
            start=start,
            origins=tuple(group.origin for group in best.design),
            support=tuple(support_of(problem, scorer.rough(), best.design))
            if scorer.estimable(best.design)
            else (),
            bound=bound,
            contenders=contenders,
            cost=searcher.allocation.cost(best.design) if problem.settings.budget else None,
            interrupted=interrupted,
        )


def _evaluated(problem: Problem, design: Design, jobs: int | None) -> Precision:
    study = problem.study if design is problem.start else problem.study_with(design)
    return evaluate(study, method_named(problem.method), problem.fim, problem.integration, jobs)


def _best_by_own_method(problem: Problem, searcher: Searcher, cheap: Scorer) -> Scored:
    """Where a method is too costly to search with, it judges the optima of two that are not."""
    sampled = InformationScorer(
        replace(problem, method="foce", integration=replace(problem.integration, samples=256))
    )
    designs = [
        searcher.start,
        *(one.design for one in searcher.run(cheap)[:2]),
        searcher.run(sampled)[0].design,
    ]
    judge = InformationScorer(problem)
    design = designs[int(judge.score_each(designs).argmax())]
    return Scored(cheap.score(design), design)
