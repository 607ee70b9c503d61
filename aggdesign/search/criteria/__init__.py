"""The criteria by which a design is judged: a file each, and a line in `registry`."""

from typing import Any


def __getattr__(name: str) -> Any:
    """Serves `api` until that imports from `registry`."""
    from aggdesign.search.criteria import registry

    if name == "CRITERIA":
        return {key: registry.criterion_named(key) for key in registry.CRITERIA}
    if name == "criterion_name":
        return lambda typed: registry.criterion_named(typed).name
    raise AttributeError(name)
