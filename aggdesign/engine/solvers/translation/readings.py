"""The rows that read the outputs: one for a sample, and two for a collection."""

from collections.abc import Mapping
from functools import cached_property

from aggdesign.core.errors import InputError
from aggdesign.engine.compiler.system import LOG_FACTORS, System
from aggdesign.engine.compiler.traits import Traits, traits_of
from aggdesign.engine.runtime import events as layout
from aggdesign.engine.solvers.translation.rows import Row, row
from aggdesign.study.design.schedule import ChangeEvent, SampleEvent, Schedule, SwitchEvent


class Readings:
    """Turns one schedule's samples into rows, in the order in which they are read.

    A collection is two samples here, as `split_collections` gives them.

    A cumulative state's level may be of no account, as only its gains are observed. It is then emptied at the
    start of a collection. That changes no gain, and a late one keeps the digits that a difference would lose.
    """

    def __init__(self, system: System, outputs: Mapping[str, int], schedule: Schedule) -> None:
        self._system = system
        self._outputs = outputs
        self._schedule = schedule
        self._open: dict[int, SampleEvent] = {}
        """The collections that have had one reading, by column."""

    def rows(self, sample: SampleEvent, clock: float, may_empty: bool) -> list[Row]:
        """Those of a sample, or of either end of a collection, at this time of the solver's clock.

        Before the initial values hold, nothing may be emptied: a reset follows, and would undo it.
        """
        is_start = sample.column < 0
        if not is_start and sample.since is None:
            return [row(clock, layout.SAMPLE, self._outputs[sample.output], sample.column)]
        column = ~sample.column if is_start else sample.column
        output = self._system.gain_places[sample.output]
        sign = -1.0 if is_start else 1.0
        if self._open.pop(column, None):
            _, transform = self._system.signature.outputs[self._outputs[sample.output]]
            return [(clock, layout.GAIN, output, column, sign, LOG_FACTORS[transform] if transform else 0.0)]
        emptied = self._free_to_empty(sample.output) if may_empty else []
        emptying = [row(clock, layout.EMPTY, target=state) for state in emptied]
        self._open[column] = sample
        return [*emptying, row(clock, layout.HOLD, output, column, sign)]

    def check_switch(self, switch: SwitchEvent) -> None:
        """Refuse to empty a state while it is being collected."""
        for sample in self._open.values():
            if not switch.on and switch.state in self._traits.states_read_by(sample.output):
                cause = (
                    f"'{switch.state}' is turned off at {switch.time:g}, within the collection of "
                    f"'{sample.output}' that starts at {sample.time:g}"
                )
                raise InputError(cause, "A collection needs no emptying: remove that record")

    @cached_property
    def levels_unseen(self) -> dict[str, int]:
        """The indices of the cumulative states that are observed only through their gains, if at all."""
        if not self._traits.cumulative:
            return {}
        samples = self._schedule.samples
        at_points = {sample.output for sample in samples if sample.since is None}
        sampled = {sample.output for sample in samples}
        return {
            state: self._system.state_index[state]
            for state, slopes in self._traits.cumulative.items()
            if state not in self._system.modifiers
            and at_points.isdisjoint(slopes)
            and all(slopes[output] is not None for output in sampled & slopes.keys())
        }

    @cached_property
    def _traits(self) -> Traits:
        return traits_of(self._system.equations, tuple(self._outputs))

    @cached_property
    def _changing(self) -> set[str]:
        """The names whose values an event can change."""
        by_occasion = {column.name for column in self._system.signature.inputs if column.occasion is not None}
        has_changes = any(type(event) is ChangeEvent for event in self._schedule.events)
        return by_occasion | self._system.input_rows.covariates.keys() if has_changes else set()

    def _free_to_empty(self, output: str) -> list[int]:
        """The output's states whose emptying now would change no gain."""
        under_way = {sample.output for sample in self._open.values()}
        states = []
        for state, index in self.levels_unseen.items():
            slopes = self._traits.cumulative[state]
            is_constant = all(self._changing.isdisjoint(names or ()) for names in slopes.values())
            if output in slopes and is_constant and under_way.isdisjoint(slopes):
                states.append(index)
        return states
