"""The rules of the suite: which tests run and in what order, what may skip, and that warnings are errors."""

import gc
import os

# As the command line does: the matrices are small, and imports make many objects but little garbage.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(200_000)
# Every process that a test starts would otherwise compile the package's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest  # noqa: E402
from support import NOT_REDISTRIBUTED, SHARED  # noqa: E402

from aggdesign.core import parallel  # noqa: E402

NEED_FEW_KERNELS = ("tests/core/", "tests/generators/test_sbml", "tests/engine/", "tests/study/")
"""Tests that need no kernel, and then those that need only the kernels that are compiled first."""
A_DAY = 86_400.0
LOKY_SHUTDOWN_RACE = r"Exception in thread ExecutorManagerThread[\s\S]*add_call_item_to_queue[\s\S]*KeyError"
"""joblib's pool, when it is killed just after it was given a task, looks for that task after dropping it."""


def pytest_addoption(parser):
    parser.addoption(
        "--strict-skips",
        action="store_true",
        help="fail a test that skips, unless it needs third-party data and ../shared is absent",
    )


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "error")
    config.addinivalue_line("filterwarnings", f"ignore:{LOKY_SHUTDOWN_RACE}")
    config.addinivalue_line("markers", "thorough: a long sweep, which runs only with `-m thorough`")
    config.addinivalue_line("markers", "compiles: uses nearly every kernel, and so runs first")
    config.option.markexpr = config.option.markexpr or "not thorough"


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Give the second of two workers other work while the first compiles, so that one compile serves both.

    With `--dist worksteal`, the second worker starts in the middle of the list.
    """
    light = [item for start in NEED_FEW_KERNELS for item in items if item.nodeid.startswith(start)]
    others = [item for item in items if not item.nodeid.startswith(NEED_FEW_KERNELS)]
    others.sort(key=lambda item: item.get_closest_marker("compiles") is None)
    middle = len(items) // 2
    items[:] = [*others[:middle], *light, *others[middle:]]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _judged((yield), item.config)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _judged((yield), collector.config)


def _judged(report, config):
    """The report, as a failure if it is of a skip that --strict-skips forbids."""
    if not report.skipped or hasattr(report, "wasxfail") or not config.getoption("--strict-skips"):
        return report
    _, _, reason = report.longrepr
    if SHARED.exists() or NOT_REDISTRIBUTED not in reason:
        report.outcome = "failed"
        report.longrepr = f"--strict-skips forbids this. {reason}"
    return report


@pytest.fixture
def tmp_path(tmp_path_factory):
    """A folder that is not named after its test, whose name could then satisfy a match meant for a cause."""
    return tmp_path_factory.mktemp("t")


@pytest.fixture(scope="session", autouse=True)
def no_unasked_helpers():
    """The test workers fill the cores, so only work that asks for `jobs` starts further processes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parallel, "SECONDS_BEFORE_HELP", A_DAY)
        yield
