"""The tables of each command, which its declaration lists."""

from aggdesign.api.declarations import TABLE_NAMES

__all__ = ["TABLE_NAMES"]
