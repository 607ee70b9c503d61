"""TOML as editors and word processors leave it, and what to say when it cannot be read."""

import re
import tomllib
from typing import Any

from aggdesign.core.errors import InputError
from aggdesign.core.text.places import shown

STRING = r'''"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:[^"\\\n]|\\[^\n])*+"|'[^'\n]*+\''''
STRING_OR_COMMENT = re.compile(rf"{STRING}|#[^\n]*", re.DOTALL)
_ODD_SPACES = str.maketrans(
    dict.fromkeys("\xa0\u2002\u2003\u2007\u2009\u202f\u3000\f", " ") | dict.fromkeys("\u200b\ufeff", "")
)
_WINDOWS_PATH = re.compile(r'\b((?:file|profiles|sbml|prior|reduced)\s*=\s*\[?\s*)"([^"\n\\]*+\\[^"\n]*+)"')
_HINTS = (
    (r"[“”„‘’]", 'Replace the curly quotes with straight ones (")'),
    (r"[=,\[] *[−–—]", "Replace the dash with a minus sign (-)"),
    (r"= *-?\d+,\d", "Write decimals with a point"),
    (r"[=,\[] *-?\.\d|\d\.(?:[ ,\]}]|$)", "Write a digit on both sides of the point: 0.5, 1.0"),
    (r"\d *%", "Write 30% as 0.3"),
    (r"\b(?:True|False|TRUE|FALSE)\b", "Write true and false in lower case"),
    (r"d/dt|\(0\) *=", 'Equations go between triple quotes: equations = """ ... """'),
    (r"\d *;", "Separate items with commas"),
    (r"\\", "Write \\ as /, or put the text in 'single quotes'"),
    (r"\{[^}]*$|, *\}", "A { table } must stay on one line, with no comma after its last item"),
    (r"= *-?[\d.]+ *[/*^]", "Write the number itself; arithmetic belongs in the equations"),
    (r"= *-?[\d.]+ *[^\W\deE]", "Write numbers without units"),
    (r"= *\[? *(?!true|false)[^\W\d]", 'Put text in "quotes"'),
    (r"^[^=]*:", "Write key = value"),
)


def tidy(text: str) -> str:
    """The text without odd spaces, and with the backslashes of Windows paths turned. Lines stay in place."""

    def turned(match: re.Match[str]) -> str:
        if re.search(r"\\u[0-9a-fA-F]{4}", match[2]):
            return match[0]
        return match[1] + '"' + re.sub(r"\\\\?", "/", match[2]) + '"'

    return _WINDOWS_PATH.sub(turned, text.translate(_ODD_SPACES))


def parse_toml(text: str) -> dict[str, Any]:
    """The keys of a TOML text as plain values. A fault gets its line and, where it can be guessed, a fix."""
    text = tidy(text)
    if re.search(r"(?m)^(?:[\w \"'\[-]++\.){200}", text):
        raise InputError("A key has too many parts")
    try:
        keys = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_fault(str(error), text) from None
    except RecursionError:
        raise InputError("Brackets are nested too deeply") from None
    except ValueError:
        raise InputError("A number has too many digits") from None
    if not keys:
        raise InputError("The file is empty", "`aggdesign new` writes a study to start from")
    return keys


def _syntax_fault(message: str, text: str) -> InputError:
    if re.search(r"(?m)^[ \t]*\$(?:PROB|INPUT|SUB)", text):
        return InputError("This is a NONMEM control stream", "`aggdesign convert` makes a study file of it")
    if text.startswith("{\\rtf"):
        return InputError("This is rich text (RTF)", "Save it as plain text")
    reason, _, position = message.partition(" (at ")
    reason = reason[:1].lower() + reason[1:100]
    match = re.match(r"line (\d+)", position)
    if match is None:
        fix = "Close the quotes or brackets that were left open"
        return InputError(f"This is not valid TOML: {reason} at the end of the file", fix)
    line = text.split("\n")[int(match[1]) - 1].strip()
    code = STRING_OR_COMMENT.sub(lambda found: '""' if "\\" not in found[0] else "\\", line[:500])
    fix = next((hint for pattern, hint in _HINTS if re.search(pattern, code)), "")
    if "twice" in reason or "overwrite" in reason or "duplicate" in reason:
        reason = "this is given twice"
        fix = "Keep one; each arm starts with [[arms]], in double brackets"
    elif int(match[1]) == 1 and "=" not in line and re.search(r"[,;\t]", line):
        fix = "It looks like a data table, and a study file is needed here"
    return InputError(f"This is not valid TOML ({reason}): {shown(line)}", fix, f"line {match[1]}")
