"""Which search serves a study that has a generator."""

from aggdesign.search.algorithms.searcher import Searcher
from aggdesign.search.one_step import OneStep


def one_step_for(searcher: Searcher) -> OneStep:
    """The search for a problem whose study has a generator."""
    return OneStep.where_defined(searcher)
