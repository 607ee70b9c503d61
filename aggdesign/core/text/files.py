"""Text files as editors save them: any usual encoding in, UTF-8 out, and never half written."""

import codecs
import os
import stat
import uuid
from pathlib import Path

from aggdesign.core.errors import InputError, did_you_mean
from aggdesign.core.text.ledger import current_ledger, note_input

AnyPath = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def path_from(folder: AnyPath, typed: AnyPath) -> str:
    """Where a path leads that was typed in a file of this folder, with either kind of slash."""
    tidied = os.fspath(typed).replace("\\", "/").replace("\0", "?")
    return str(Path(folder, os.path.expanduser(tidied)))


def read_bytes(path: AnyPath, limit: int) -> bytes:
    """A file's content, unless it is missing, unreadable or longer than `limit` bytes."""
    name = os.fspath(path)
    try:
        with open(name, "rb") as file:
            content = file.read(limit + 1)
    except FileNotFoundError:
        raise InputError("There is no such file", _similar_file(Path(name)), file=name) from None
    except (OSError, ValueError) as error:
        cause = "This is a folder, not a file" if os.path.isdir(name) else f"It cannot be read: {_why(error)}"
        raise InputError(cause, file=name) from None
    if len(content) > limit:
        raise InputError(f"The file is larger than the limit of {limit / 1e6:g} MB", file=name)
    note_input(name)
    return content


def read_text(path: AnyPath, limit: int) -> str:
    """A file's text, with \\n between lines."""
    return decode(read_bytes(path, limit), os.fspath(path))


def decode(content: bytes, name: str = "") -> str:
    """UTF-8, UTF-16 or UTF-32 with or without a byte-order mark, or else Windows-1252."""
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            cause = f"This is damaged {encoding.upper()} text"
            raise InputError(cause, "Save it again as UTF-8", file=name) from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("This is not a text file", "Save it as plain text", file=name)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def write_text(path: AnyPath, text: str) -> None:
    """Save as UTF-8, with the line ends as given."""
    write_bytes(path, text.encode("utf-8", errors="replace"))


def write_new(path: AnyPath, text: str) -> None:
    """Save a starting point, which must not replace anyone's work."""
    if os.path.isfile(path):
        raise InputError(
            "This file exists already and is left as it is", "Choose another name", file=os.fspath(path)
        )
    write_text(path, text)


def check_writable(path: AnyPath | None) -> None:
    """Refuse a place that cannot be written, before the work that would go there."""
    if path is None:
        return
    target = Path(os.path.abspath(path))
    nearest = next(place for place in (target, *target.parents) if os.path.exists(place))
    # The target itself must not be a folder, and a place above it must be one.
    is_wrong_kind = nearest.is_dir() if nearest == target else not nearest.is_dir()
    if is_wrong_kind or not os.access(nearest, os.W_OK):
        cause = "This is a folder, not a file" if target.is_dir() else "It cannot be written"
        raise InputError(cause, "Choose another place", file=os.fspath(path))


def write_bytes(path: AnyPath, content: bytes) -> None:
    """Save a file. One that the running command has claimed waits until that command has its result."""
    ledger = current_ledger()
    if ledger is not None and ledger.holds_back(path):
        ledger.held[os.fspath(path)] = content
    else:
        write_now(path, content)


def write_now(path: AnyPath, content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves the old one whole. Folders are made."""
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            Path(path).write_bytes(content)
        else:
            _replace(Path(os.path.realpath(path)), content)
    except (OSError, ValueError) as error:
        cause = f"It cannot be written: {_why(error)}"
        raise InputError(cause, "Choose another place", file=os.fspath(path)) from None


def _replace(target: Path, content: bytes) -> None:
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("the file is read-only")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        draft.write_bytes(content)
        if target.exists():
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, Latin text in UTF-16 shows itself by a zero in every other byte.
    even = content[0:400:2]
    odd = content[1:400:2]
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > 0.7 * len(zeros) and others.count(0) < 0.1 * len(others):
            return encoding
    return None


def _similar_file(path: Path) -> str:
    try:
        return did_you_mean(path.name, os.listdir(path.parent)[:2000])
    except OSError:
        return f"The folder '{path.parent}' was not found"


def _why(error: Exception) -> str:
    reason = getattr(error, "strerror", None) or str(error)
    return reason[:1].lower() + reason[1:]
