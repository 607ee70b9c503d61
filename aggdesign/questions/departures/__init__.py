"""What a study gives when its subjects depart from their arm's schedule."""

from aggdesign.assess.uncertain.classical import has_classical_data
from aggdesign.questions.departures.base import Departures
from aggdesign.questions.departures.by_information import ByInformation
from aggdesign.study import Study


def departures_type(study: Study) -> type[Departures]:
    """Information adds up over subjects, unless a generator makes their data."""
    if study.generator is None:
        return ByInformation
    if not has_classical_data(study):
        from aggdesign.questions.departures.at_fit import AtFit

        return AtFit
    from aggdesign.questions.departures.by_refitting import ByRefitting

    return ByRefitting
