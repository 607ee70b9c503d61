"""Keeping the best design through an interruption."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from aggdesign.core.progress import notice
from aggdesign.search.design import Design, Scored
from aggdesign.search.scoring.scorer import Scorer


class BestSoFar:
    """The best design so far under each scorer. Only designs that meet every constraint are offered."""

    def __init__(self) -> None:
        self._by_scorer: dict[Scorer, Scored] = {}

    def score_to_beat(self, scorer: Scorer) -> float:
        """The highest score so far under this scorer; -inf before the first."""
        best = self._by_scorer.get(scorer)
        return -math.inf if best is None else best.score

    def offer(self, scorer: Scorer, score: float, design: Design) -> None:
        """Keep the design if it is the best yet under this scorer."""
        if score > self.score_to_beat(scorer):
            self._by_scorer[scorer] = Scored(float(score), design)

    def designs(self) -> list[Design]:
        """The best under each scorer. Their scores are left out, as those of two scorers do not compare."""
        return [best.design for best in self._by_scorer.values()]


@contextmanager
def finishing() -> Iterator[None]:
    """Hold off one Ctrl-C while a design that has been found is checked, described or saved."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def defer(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        notice("Finishing with the best design found. Press Ctrl-C again to abandon it.")

    signal.signal(signal.SIGINT, defer)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
