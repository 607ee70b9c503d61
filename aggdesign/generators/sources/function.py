"""A population given by the user's Python function, called once a subject."""

from collections.abc import Mapping

import numpy as np

from aggdesign.core.arrays import Floats
from aggdesign.core.errors import InputError, suggestion
from aggdesign.generators.sources.one_by_one import OneByOneSource, SubjectFailed, SubjectValues
from aggdesign.study import Study
from aggdesign.study.design.schedule import DoseEvent

_PLACE = "generator.function"


class FunctionSource(OneByOneSource):
    """`function(subject, doses, times)` gives {output: curve}, or the curve alone if there is one output."""

    def __init__(self, study: Study) -> None:
        assert study.generator is not None
        super().__init__(study, study.generator.parameters_given({}))

    def simulate(
        self, subject: SubjectValues, doses: tuple[DoseEvent, ...], times: Floats
    ) -> Mapping[str, Floats]:
        """Any exception in the function fails that subject alone. An answer of the wrong form is refused."""
        assert self.generator.function is not None
        names = self.curve_names
        try:
            answer = self.generator.function(dict(subject), doses, times)
        except Exception as error:
            raise SubjectFailed(f"the function raised {type(error).__name__}: {error}") from error
        if not hasattr(answer, "keys"):
            if len(names) > 1:
                fix = f"Return a dict with the keys {', '.join(names)}"
                raise InputError("The function returned one curve for several outputs", fix, _PLACE)
            answer = {names[0]: answer}
        return {name: _curve(answer, name, len(times)) for name in names}


def _curve(answer: Mapping[str, Floats], name: str, length: int) -> Floats:
    if name not in answer:
        raise InputError(f"The function returned no '{name}'", suggestion(name, map(str, answer)), _PLACE)
    try:
        curve = np.asarray(answer[name], dtype=np.float64)
    except (TypeError, ValueError):
        curve = np.empty((0, 0))
    if curve.shape != (length,):
        cause = f"The function's '{name}' is not a list of {length} numbers"
        raise InputError(cause, "Return one number for each of the times", _PLACE)
    return curve
