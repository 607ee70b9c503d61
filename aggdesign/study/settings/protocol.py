"""The `[protocol]` table: the clinic's clock, and what a practical schedule may cost."""

from pydantic import Field

from aggdesign.study.base import Frozen


class ProtocolSettings(Frozen):
    """How `protocol` turns a design into a schedule that a clinic can run."""

    start: str | None = Field(None, description='The clock at time 0, such as "08:00".')
