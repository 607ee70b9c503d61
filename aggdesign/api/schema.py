"""The JSON Schema of the study file."""

import json
from typing import Any

from aggdesign.search.criteria.registry import criteria_help
from aggdesign.study import Generator, Optimize, Study
from aggdesign.study.base import Frozen

_HEAD = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "aggdesign study file"}
_TABLES_OF_NAMES = ("properties", "$defs")
"""The keys under which a "title" is the name of one of the study's keys, and not a keyword of the schema."""


def schema() -> str:
    """The JSON Schema of the study file. Editors use it to complete and check study files.

    Returns:
        The schema, as JSON text.

    Examples:
        >>> import json
        >>> import aggdesign as ad
        >>> json.loads(ad.schema())["required"]
        ['model']
    """
    root = Study.model_json_schema()
    _keep_file_keys(root, Study)
    _keep_file_keys(root["$defs"]["Generator"], Generator)
    _keep_file_keys(root["$defs"]["Optimize"], Optimize)
    root["$defs"]["Optimize"]["properties"]["criterion"]["description"] = criteria_help()
    # TOML reads a dotted name such as iiv_var.CL as a table.
    root["properties"]["reference"]["additionalProperties"] = {"type": ["number", "object"]}
    return json.dumps(_HEAD | _tidied(root), indent=1, ensure_ascii=False) + "\n"


def _keep_file_keys(table: dict[str, Any], kind: type[Frozen]) -> None:
    """Take the fields that only Python has out of the schema of one table."""
    table["properties"] = {key: table["properties"][key] for key in kind.file_keys()}


def _tidied(node: Any, is_schema: bool = True) -> Any:
    """Without null, which TOML does not have, and without the titles that pydantic makes from names."""
    if isinstance(node, list):
        return [_tidied(item) for item in node if item != {"type": "null"}]
    if not isinstance(node, dict):
        return node
    tidied = {}
    for key, item in node.items():
        is_null_default = key == "default" and item is None
        if is_schema and (key == "title" or is_null_default):
            continue
        tidied[key] = _tidied(item, is_schema=key not in _TABLES_OF_NAMES)
    return tidied
