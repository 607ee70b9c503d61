"""Tasks on several processes are each answered once, whatever happens to a helper."""

import os
import time
from contextlib import closing

import pytest

from aggdesign.core import parallel
from aggdesign.core.errors import InputError
from aggdesign.core.parallel import job_count, run_tasks

SECONDS_BEFORE_HELP = parallel.SECONDS_BEFORE_HELP
"""The usual wait, which conftest.py suspends once the tests are collected."""


def test_every_item_is_answered_once_by_two_processes():
    answers = dict(run_tasks(lambda item: (item**2, os.getpid()), range(40), jobs=2))
    assert [answers[index][0] for index in range(40)] == [item**2 for item in range(40)]
    assert len({process for _, process in answers.values()}) == 2


def test_short_work_stays_in_this_process(monkeypatch):
    monkeypatch.setattr(parallel, "SECONDS_BEFORE_HELP", SECONDS_BEFORE_HELP)
    assert {process for _, process in run_tasks(lambda item: os.getpid(), range(3))} == {os.getpid()}


def test_long_work_gets_help_unasked(monkeypatch):
    monkeypatch.setattr(parallel, "SECONDS_BEFORE_HELP", SECONDS_BEFORE_HELP)
    monkeypatch.setattr(parallel, "_cores", lambda: 2)

    def wait(seconds):
        time.sleep(seconds)
        return os.getpid()

    with closing(run_tasks(wait, [0.02] * 3000)) as answers:
        assert any(process != os.getpid() for _, process in answers)


def test_a_task_uses_one_core():
    assert {count for _, count in run_tasks(job_count, [None, 2, 8], jobs=2)} == {1}


def test_a_helpers_error_reaches_the_caller():
    home = os.getpid()

    def refuse(item):
        if os.getpid() != home:
            raise InputError("It is wrong", place="here")

    with pytest.raises(InputError, match="here: It is wrong"):
        list(run_tasks(refuse, range(4), jobs=2))


def test_the_work_of_a_dead_helper_is_done_again():
    home = os.getpid()

    def die_away_from_home(item):
        if os.getpid() != home:
            os._exit(1)
        return -item

    assert dict(run_tasks(die_away_from_home, range(6), jobs=2)) == {item: -item for item in range(6)}
    assert dict(run_tasks(abs, [-1, -2], jobs=2)) == {0: 1, 1: 2}


def test_stopping_early_does_not_wait_for_helpers():
    answers = run_tasks(time.sleep, [3600, 0, 0], jobs=2)
    assert next(answers) == (1, None)
    answers.close()


def test_a_bad_job_count_is_refused():
    with pytest.raises(InputError, match="jobs: 0 is not a number of cores"):
        run_tasks(abs, [1], jobs=0)
