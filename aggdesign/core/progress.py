"""Progress bars and notices, on stderr."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
_quiet: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def silenced(quiet: bool = True) -> Iterator[None]:
    """Hide notices and progress bars inside the block."""
    token = _quiet.set(quiet or _quiet.get())
    try:
        yield
    finally:
        _quiet.reset(token)


def printable(text: str) -> str:
    """The text on one line, with every control character spelled out, so that it cannot drive a terminal."""
    return "".join(map(_printable_character, text))


def _printable_character(character: str) -> str:
    if character.isprintable():
        return character
    if character in "\n\t\xa0":
        return " "
    return repr(character)[1:-1]


def notice(message: str) -> None:
    """Tell the user what is happening."""
    if not _quiet.get():
        print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Yield a function that moves the bar on. The bar appears once the work has lasted a second."""
    if _quiet.get():
        yield lambda steps: None
        return
    from tqdm import tqdm

    redraw = 0.1 if sys.stderr.isatty() else 10.0
    with tqdm(desc=label, total=total, initial=done, delay=1.0, leave=False, mininterval=redraw) as bar:
        yield bar.update


def with_progress(label: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items one by one, moving a progress bar on after each."""
    with progress_bar(label, len(items)) as advance:
        for item in items:
            yield item
            advance(1)
