"""The studies that `optimize.scenarios` stands for."""

from collections.abc import Callable

from aggdesign.study import Study
from aggdesign.study.settings.scenarios import ResolvedScenario


def read_scenarios(study: Study, resolve: Callable[[Study], Study]) -> tuple[ResolvedScenario, ...]:
    """Each scenario as a study of its own. `resolve` reads the files that such a study names."""
    return ()
