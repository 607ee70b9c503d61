"""Keeping the best design through an interruption."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from aggdesign.core.progress import notice
from aggdesign.search.scoring.scorer import Design, Scored, Scorer


class Leader:
    """The best design so far under each scorer. Only designs that meet every constraint are offered."""

    def __init__(self) -> None:
        self.best: dict[Scorer, Scored] = {}

    def record(self, scorer: Scorer) -> float:
        return self.best[scorer].score if scorer in self.best else -np.inf

    def offer(self, scorer: Scorer, score: float, design: Design) -> None:
        if score > self.record(scorer):
            self.best[scorer] = Scored(float(score), design)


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
