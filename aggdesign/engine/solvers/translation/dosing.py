"""The rows that give doses, reach steady states, and keep last_dose() and since_dose() up to date."""

from collections.abc import Iterator, Sequence

from aggdesign.engine.compiler.system import System
from aggdesign.engine.runtime import events as layout
from aggdesign.engine.runtime.events import AT_ONCE
from aggdesign.engine.solvers.translation.rows import Row, reset, row, set_input
from aggdesign.study.design.schedule import DoseEvent, DoseForm, Event
from aggdesign.study.design.steady_states import is_one_regimen

_INFUSIONS = {
    "duration": layout.DURATION,
    "rate": layout.RATE,
    "modelled": layout.MODELLED,
    "modelled rate": layout.MODELLED_RATE,
}
_FIRST_ENDLESS_DURATION = 1.0
SHORTEST_SERIES = 12
"""Fewer equal doses than this are quicker to give one by one."""
_TIME_ROUNDING = 1e-15
"""Intervals are equal if they differ by less than this share of the time."""


class Dosing:
    """Turns doses into rows, in the order in which they are given."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._inputs = system.input_rows
        self._routes: dict[tuple[str, DoseForm], tuple[int, int, int] | None] = {}
        self._last_amounts: dict[str, float] = {}
        """By state, as the rows so far have set them."""

    def forget_doses(self) -> list[Row]:
        """From here on there has been no dose."""
        self._last_amounts = {}
        inputs = self._inputs
        return [
            set_input(place, 0.0) for place in (*inputs.last_amounts.values(), *inputs.last_times.values())
        ]

    def given(self, dose: DoseEvent) -> list[Row]:
        """The dose at its own time. Of an infusion that has always run, this is what is left to run."""
        time = dose.time
        if dose.runs_on:
            return self._run_on(dose, time, dose.runs_on)
        if dose.state in self._inputs.last_amounts:
            return [*self._remember(dose, time), *self._entry(dose, time)]
        return self._entry(dose, time)

    def series(self, dose: DoseEvent, times: Sequence[float]) -> list[Row]:
        """The dose at each of these evenly spaced times, by doubling as `solvers.superposition` describes.

        The amounts from before go on to the last time by themselves, and are added there.
        """
        first = times[0]
        last = times[-1]
        rows = self._remember(dose, first)
        rows += [row(last, layout.SET_ASIDE), row(AT_ONCE, layout.REWIND, value=first)]
        rows += self._entry(dose, first)
        given = 1
        for digit in f"{len(times):b}"[1:]:
            copied_at = times[given - 1]
            given *= 2
            added_at = times[given - 1]
            rows += [row(AT_ONCE, layout.COPY), row(added_at, layout.ADD_COPY, value=added_at - copied_at)]
            if digit == "1":
                rows += self._entry(dose, times[given])
                given += 1
        return [*rows, row(last, layout.ADD_BACK), *self._remember(dose, last)]

    def steady_state(self, group: Sequence[DoseEvent], emptied: Sequence[int]) -> Iterator[Row]:
        """Rows that end at the doses' time, with the amounts that all their earlier repeats leave.

        Args:
            group: Doses at one time, of which all but the first add to those before.
            emptied: Cumulative states. They would never settle, so they count from the doses' time.
        """
        time = group[0].time
        for regimen in [group] if is_one_regimen(group) else [[dose] for dose in group]:
            adds = regimen[0].adds
            yield from [row(time, layout.SET_ASIDE)] if adds else self.forget_doses()
            emptying = [row(time, layout.EMPTY, target=state) for state in emptied]
            if all(dose.is_endless for dose in regimen):
                yield from self._endless_infusions(regimen, emptying)
            else:
                yield from self._repeated(regimen, emptying)
            if adds:
                yield row(time, layout.ADD_BACK)

    def _repeated(self, doses: Sequence[DoseEvent], emptying: list[Row]) -> Iterator[Row]:
        """Start afresh one interval earlier, and repeat that interval until its trough no longer changes."""
        time = doses[0].time
        interval = min(dose.steady_interval for dose in doses)
        start = time - interval
        repeated: list[Row] = []
        for dose in doses:
            self._last_amounts.pop(dose.state, None)  # Each cycle sets it anew.
            if dose.is_endless:
                repeated += self._run_on(dose, start, interval)
            else:
                repeated += [*self._remember(dose, start), *self._entry(dose, start)]
        repeated += emptying
        yield reset(start)
        yield from repeated
        if self._inputs.origin is None:
            yield row(time, layout.REPEAT, place=len(repeated), value=start)
        else:
            yield row(time, layout.RUN_UP, target=self._inputs.origin, place=len(repeated), value=start)

    def _endless_infusions(self, doses: Sequence[DoseEvent], emptying: list[Row]) -> Iterator[Row]:
        """Infuse for ever longer, until the amounts no longer change, and then stop."""
        time = doses[0].time
        starting = []
        stopping = []
        for dose in doses:
            rate_state = self._system.infusion_state.get(dose.state)
            if rate_state is not None and dose.form in ("rate", "modelled rate"):
                modifiers = self._modifiers(dose.state, dose.form)
                starting.append(row(AT_ONCE, layout.ENDLESS, rate_state, modifiers, dose.value))
                stopping.append(row(time, layout.EMPTY, target=rate_state))
        start = time - _FIRST_ENDLESS_DURATION
        repeated = starting + emptying
        yield reset(start)
        yield from repeated
        yield row(time, layout.LENGTHEN, place=len(repeated), value=start)
        yield from stopping

    def _run_on(self, dose: DoseEvent, time: float, duration: float) -> list[Row]:
        rate_state = self._system.infusion_state.get(dose.state)
        return [] if rate_state is None else [(time, layout.RUNS_ON, rate_state, 0, dose.value, duration)]

    def _remember(self, dose: DoseEvent, time: float) -> list[Row]:
        """Make it the state's latest dose. These rows precede its own, so that f() and lag() see it."""
        inputs = self._inputs
        state = dose.state
        if state not in inputs.last_amounts or dose.amount == 0:
            return []
        rows = []
        if self._last_amounts.get(state) != dose.amount:  # A new input means working out the constants again.
            self._last_amounts[state] = dose.amount
            rows.append(set_input(inputs.last_amounts[state], dose.amount, time))
        if state in inputs.last_times:
            rows.append(set_input(inputs.last_times[state], time, time))
        return rows

    def _entry(self, dose: DoseEvent, time: float) -> list[Row]:
        """The dose's own row, or none for a dose that nothing observed would show."""
        key = dose.state, dose.form
        if key not in self._routes:
            self._routes[key] = self._route(*key)
        route = self._routes[key]
        if route is None or dose.amount == 0:
            return []
        kind, state, modifiers = route
        return [(time, kind, state, modifiers, dose.value, dose.amount)]

    def _route(self, name: str, form: DoseForm) -> tuple[int, int, int] | None:
        """The kind, the target and the place of such a dose's row."""
        system = self._system
        if name not in system.modifiers:
            return None
        if form == "default":
            form = system.default_forms[name]
        modifiers = self._modifiers(name, form)
        if form in _INFUSIONS:
            return _INFUSIONS[form], system.infusion_state[name], modifiers
        if name in system.first_channel:
            return layout.TRANSIT, system.first_channel[name], modifiers
        return layout.BOLUS, system.state_index[name], modifiers

    def _modifiers(self, state: str, form: str) -> int:
        return self._system.modifier_places[state, form == "modelled rate"]


def series_times(events: Sequence[Event], first: int) -> list[float]:
    """The times of the equal, evenly spaced doses that start at this place, with nothing between them."""
    fields = events[first][1:]
    times = [events[first].time]
    for place in range(first + 1, len(events)):
        event = events[place]
        if event[1:] != fields:
            break
        time = event.time
        if len(times) > 1:
            mismatch = (time - times[-1]) - (times[1] - times[0])
            if abs(mismatch) > _TIME_ROUNDING * (abs(time) + abs(times[0])):
                break
        times.append(time)
    return times
