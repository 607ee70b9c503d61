"""Events in time. The prediction h is the hazard, and the argument G its integral since the last sample.

Seen exactly, an observation is 1 for an event at that moment and 0 for none. Seen at samples, it says whether
the first event has come since the last sample or, if events are repeated, how many have.
"""

import math

import numpy as np

from aggdesign.core.arrays import Bools, Floats
from aggdesign.core.compiled import inlined
from aggdesign.observation.discrete import LEAST_CHANCE, Discrete, log_ratio, settle, stirling_excess
from aggdesign.observation.distribution import Given, Rule
from aggdesign.observation.terms import Terms, terms_at
from aggdesign.study.model.output import ERROR_COLUMNS

_REPEATED = ERROR_COLUMNS.index("repeated")
_AT_SAMPLES = ERROR_COLUMNS.index("at_samples")


class Hazard(Discrete):
    """Its mean, variance and draws are those of what is seen at samples. `events/` draws exact times."""

    @staticmethod
    def density(address: int, count: int) -> None:
        """With no event the loss is 2 G. The weight is 1 / G, or 1 / (exp(G) - 1) for a response."""
        for index in range(count):
            terms = terms_at(address, index)
            gain = terms.arguments[0]
            if not 0 <= gain < math.inf:
                settle(terms, False)
                continue
            terms.is_informative = True
            terms.deviance = 2.0 * gain
            terms.normaliser = 1.0
            terms.loss_f = terms.loss_ff = terms.loss_aa[0] = 0.0
            terms.loss_a[0] = 2.0
            is_response = terms.parameters[_AT_SAMPLES] and not terms.parameters[_REPEATED]
            if terms.order > 1:
                odds = math.expm1(gain) if is_response else gain
                terms.weight_aa[0] = 1.0 / odds if gain > LEAST_CHANCE else 0.0
            if not terms.observed:
                continue
            if not terms.parameters[_AT_SAMPLES]:
                _fill_moment(terms)
            elif gain <= LEAST_CHANCE:
                settle(terms, False)
            elif is_response:
                _fill_response(terms, gain)
            else:
                _fill_count(terms, gain)

    @staticmethod
    def variance(address: int, count: int) -> None:
        """It is G for repeated events, and else p (1 - p), where p = 1 - exp(-G)."""
        for index in range(count):
            terms = terms_at(address, index)
            gain = terms.arguments[0]
            survival = math.exp(-gain)
            if terms.parameters[_REPEATED]:
                terms.variance = gain
                terms.variance_a[0] = 1.0
            else:
                terms.variance = -survival * math.expm1(-gain)
                terms.variance_a[0] = survival * (2.0 * survival - 1.0)

    def mean(self, given: Given) -> Floats:
        """For a first event, its chance among those who have had none."""
        gains = given.further[0]
        return np.where(self.ends_series(given.parameters), -np.expm1(-gains), gains)

    def draw(self, given: Given, sds: Floats, normals: Floats) -> Floats:
        """A first event needs no search: it has come once the gain passes an exponential number."""
        from scipy.special import log_ndtr

        if not self.ends_series(given.parameters).all():
            return super().draw(given, sds, normals)
        return np.where(np.isnan(sds), np.nan, given.further[0] > -log_ndtr(normals))

    def chance_at_most(self, given: Given, counts: Floats) -> Floats:
        """As for a Poisson count, of which a first event says only whether it is 0."""
        from scipy.special import pdtr

        is_certain = self.ends_series(given.parameters) & (counts >= 1)
        return np.where(is_certain, 1.0, pdtr(counts, given.further[0]))

    def ends_series(self, parameters: Floats) -> Bools:
        """Unless events are repeated."""
        return parameters[..., _REPEATED] == 0

    def adds_up(self, parameters: Floats) -> Bools:
        """If events are repeated."""
        return parameters[..., _REPEATED] != 0

    def rules(self, given: Given) -> list[Rule]:
        """The prediction is a rate."""
        return [
            Rule(given.predictions >= 0, "A hazard cannot be negative", "Write it as exp(...) of a logarithm")
        ]

    def observation_rules(self, given: Given, observed: Floats) -> list[Rule]:
        """It is 0 or 1, or a count of repeated events that are seen at samples."""
        if given.parameters[..., [_REPEATED, _AT_SAMPLES]].all():
            return super().observation_rules(given, observed)
        fix = 'Give each event a record of its own. Counts need repeated = true and seen = "at-samples"'
        return [Rule((observed == 0) | (observed == 1), "DV must be 1 at an event and 0 at censoring", fix)]

    def series_rules(self, parameters: Floats, times: Floats, observed: Floats) -> list[Rule]:
        """An event needs time to happen in, and none but a record of censoring shares a final one's time."""
        is_event = observed > 0
        fix = "Give it the time at which it happened, after 0, or leave out a subject who was never at risk"
        rules = [Rule(~is_event | (times > 0), "An event must come after time 0, when follow-up starts", fix)]
        if self.ends_series(parameters):
            ended = np.where(is_event, times, np.inf).min(axis=1, keepdims=True)
            is_later = (times > ended) | (is_event & (is_event.cumsum(axis=1) > 1))
            fix = "Remove the later records, or set repeated = true"
            rules.append(Rule(~is_later, "No record can follow a subject's final event", fix))
        if parameters[_AT_SAMPLES]:
            is_tied = np.diff(times, axis=1, prepend=-np.inf) == 0
            cause = "An event that is seen at samples needs an interval since the record before"
            rules.append(Rule(~(is_event & is_tied), cause, "Keep one record for each time"))
        return rules


DISTRIBUTION = Hazard()


@inlined
def _fill_moment(terms: Terms) -> None:
    """An event at this moment adds -2 ln h."""
    hazard = terms.prediction
    if not LEAST_CHANCE < hazard < 1.0 / LEAST_CHANCE:
        settle(terms, False)
        return
    terms.normaliser = 1.0 / (hazard * hazard)
    terms.loss_f = -2.0 / hazard
    terms.loss_ff = 2.0 * terms.normaliser


@inlined
def _fill_response(terms: Terms, gain: float) -> None:
    """The loss is -2 ln(1 - exp(-G))."""
    chance = -math.expm1(-gain)
    odds_against = math.exp(-gain) / chance
    terms.deviance = -2.0 * math.log(chance)
    terms.loss_a[0] = -2.0 * odds_against
    terms.loss_aa[0] = 2.0 * odds_against / chance


@inlined
def _fill_count(terms: Terms, gain: float) -> None:
    """The loss is a Poisson count's."""
    events = terms.observed
    terms.deviance = 2.0 * (log_ratio(events, gain) + gain - events)
    terms.normaliser = math.exp(2.0 * stirling_excess(events))
    terms.loss_a[0] = 2.0 * (1.0 - events / gain)
    terms.loss_aa[0] = 2.0 * events / (gain * gain)
