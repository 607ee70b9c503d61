"""The joint objective must combine every member of `Objective`, from both of its parts."""

import copy
import math

import numpy as np
import pytest

from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.likelihood.integration_error import DrawError
from aggdesign.likelihood.joint import JointObjective
from aggdesign.likelihood.method import Evaluation, Objective

THETA = np.array([5.0])


class Parabola(Objective):
    """The objective weight · theta², whose every other quantity also shows its weight."""

    population = None

    def __init__(self, weight):
        self.weight = weight
        self.calls = []

    def __call__(self, theta):
        return Evaluation(self.weight * theta[0] ** 2, 2 * self.weight * theta, 2 * self.weight * np.eye(1))

    def scores(self, theta, subjects=None):
        return np.array([[self.weight]])

    def with_data(self, data):
        return self

    def check(self, theta):
        return (WarningText(WarningKind.SAMPLING_TIMES, f"check {self.weight}"),)

    def caveats(self, theta):
        return (WarningText(WarningKind.APPROXIMATION, f"caveat {self.weight}"),)

    def approach(self, theta):
        self.calls.append("approach")
        return theta

    def walls(self, theta):
        return self.weight * np.eye(1)

    def refresh(self, theta):
        self.calls.append("refresh")
        self.resolution = self.weight
        self.slack = 1 / self.weight
        return self.weight == 1

    def is_smooth(self, theta):
        return self.weight == 1

    def draw_error(self, theta):
        return DrawError(16 * self.weight, self.weight, np.array([self.weight]), 0.0, np.zeros((1, 1)))


def joint_of(individuals, summaries):
    return JointObjective(Parabola(individuals), Parabola(summaries), "aggregate-mc")


def test_no_member_of_an_objective_is_left_at_its_default():
    members = {name for name in (*vars(Objective), *Objective.__annotations__) if not name.startswith("_")}
    combined = {*vars(JointObjective), *vars(joint_of(1, 2))}
    follows_from_others = {"integration_error"}
    assert members - combined == follows_from_others


@pytest.mark.parametrize("weights", [(1, 2), (2, 1)])
def test_each_quantity_comes_from_both_parts(weights):
    joint = joint_of(*weights)
    ofv, gradient, curvature = joint(THETA)
    assert (ofv, gradient.item(), curvature.item()) == (75, 30, 6)
    assert joint.walls(THETA).item() == 3
    assert joint.score_covariance(THETA).item() == 1 + 4
    assert not joint.is_smooth(THETA)
    assert {"check 1", "check 2"} < set(joint.check(THETA))
    assert set(joint.caveats(THETA)) == {"caveat 1", "caveat 2"}
    # A bias of 3 in the gradient moves the minimum by 3 / 6, and its standard error is the root of 2 / 6.
    assert joint.integration_error(THETA) == pytest.approx((16, 3, 0.5 / math.sqrt(2 / 6)))


@pytest.mark.parametrize("weights", [(1, 2), (2, 1)])
def test_both_parts_are_prepared_and_renewed(weights):
    joint = joint_of(*weights)
    assert joint.approach(THETA) is THETA
    assert joint.refresh(THETA)
    assert [part.calls for part in joint.parts] == [["approach", "refresh"]] * 2
    assert (joint.resolution, joint.slack) == (2, 1)


def test_a_copy_leaves_the_parts_alone():
    joint = joint_of(1, 2)
    copy.copy(joint).refresh(THETA)
    assert [part.resolution for part in joint.parts] == [0, 0]


def test_a_restart_that_a_part_asks_for_at_the_end_of_a_search_is_passed_on():
    """FOCE sets `ofv_at_start` in `refresh` if it is only then that a subject shows several modes."""

    class FindsModesLate(Parabola):
        def approach(self, theta):
            self.ofv_at_start = math.inf
            return theta

        def refresh(self, theta):
            self.ofv_at_start = 20.0
            return True

    joint = JointObjective(FindsModesLate(1), Parabola(2), "aggregate-mc")
    joint.approach(THETA)
    joint.refresh(np.array([1.0]))
    assert joint.ofv_at_start == 20 + 2 * 5**2
    assert copy.copy(joint).ofv_at_start == joint.ofv_at_start
    joint.approach(THETA)
    assert joint.ofv_at_start == math.inf
