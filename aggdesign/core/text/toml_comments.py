"""The comments of a TOML text, which outlast the entries that they stood beside."""

import re
from collections import Counter
from difflib import SequenceMatcher

from aggdesign.core.text.toml_syntax import STRING

_STRING_OR_COMMENT = re.compile(rf"{STRING}|#[^\r\n]*", re.DOTALL)
_MOVED = "\ue000"
"""A character of private use, which follows the # of a comment that belongs above its heading."""
_HEADING = r"""[ \t]*\[\[?[ \t]*[A-Za-z_"'][\w."' -]*\]\]?[ \t]*(?:#[^\n]*)?\r?\n"""
_ABOVE_HEADING = re.compile(rf"^(?P<comments>(?:[ \t]*#[^\n]*\n)++)(?P<heading>{_HEADING})", re.MULTILINE)
_BELOW_HEADING = re.compile(rf"^({_HEADING})((?:[ \t]*#{_MOVED}[^\n]*\n)+)", re.MULTILINE)


def under_headings(text: str) -> str:
    """With the comments just above each heading put under it, so that they move or go with its table."""

    def swapped(match: re.Match[str]) -> str:
        return match["heading"] + re.sub(r"(?m)^[ \t]*#", rf"\g<0>{_MOVED}", match["comments"])

    return _ABOVE_HEADING.sub(swapped, text)


def above_headings(text: str) -> str:
    """The reverse of `under_headings`."""
    return _BELOW_HEADING.sub(r"\2\1", text).replace(f"#{_MOVED}", "#")


def with_lost_comments(original: str, edited: str) -> str:
    """The edited text with each comment that it has lost, on a line of its own where that used to be."""
    comments = _comments_by_line(original)
    lost = Counter(comments.values()) - Counter(_comments_by_line(edited).values())
    if not lost:
        return edited
    old_lines = original.split("\n")
    new_lines = edited.split("\n")
    ending = "\r" if old_lines[0].endswith("\r") else ""
    lines: list[str] = []
    changes = SequenceMatcher(None, old_lines, new_lines, autojunk=False).get_opcodes()
    for _, old_start, old_end, new_start, new_end in changes:
        kept = new_lines[new_start:new_end]
        for number in range(old_start, old_end):
            comment = comments.get(number, "")
            if lost[comment] and not any(comment in line for line in kept):
                lost[comment] -= 1
                line = old_lines[number]
                lines.append(line[: len(line) - len(line.lstrip())] + comment + ending)
        lines += kept
    return "\n".join(lines)


def _comments_by_line(text: str) -> dict[int, str]:
    """Each comment by the index of its line. A # within a string starts none."""
    matches = _STRING_OR_COMMENT.finditer(text)
    return {text.count("\n", 0, match.start()): match[0].rstrip() for match in matches if match[0][0] == "#"}
