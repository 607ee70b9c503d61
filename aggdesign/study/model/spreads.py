"""What parameters and outputs share: spreads typed as a variance or an SD, and the `fixed` list."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import Fault, shown
from aggdesign.study import limits
from aggdesign.study.base import Frozen

Spread = Annotated[float, Field(strict=True, ge=0, le=limits.SPREAD)]


def _fixed_keys(value: Any) -> Any:
    if isinstance(value, bool):
        raise Fault("fixed lists the keys that are not estimated", 'Write, for example, fixed = ["value"]')
    return (value,) if isinstance(value, str) else value


class Estimable(Frozen):
    """An entry whose numbers are estimated unless `fixed` lists them."""

    fixed: Annotated[tuple[str, ...], BeforeValidator(_fixed_keys)] = Field(
        (), description="The keys of this entry that are known and not estimated."
    )

    def estimates(self, kind: str) -> bool:
        """Whether the number of this kind, such as "value" or "iiv_var", is given and not fixed."""
        if not self.fixed and getattr(self, kind) is not None:
            return True
        as_sd = kind.replace("_var", "_sd")
        given = getattr(self, kind) is not None or getattr(self, as_sd) is not None
        return given and kind not in self.fixed and as_sd not in self.fixed

    def _variance(self, variance: float | None, sd: float | None, kind: str) -> float | None:
        """The variance from whichever form was typed. None if absent, or if fixed at 0."""
        value = variance if sd is None else sd * sd
        return None if value == 0 and not self.estimates(kind) else value

    def _check_keys(self, spreads: tuple[str, ...], others: tuple[str, ...]) -> None:
        """Refuse a spread that is typed in both forms, and a `fixed` key that the entry does not give.

        Args:
            spreads: The stems of keys that end in _var or _sd, such as "iiv".
            others: The further keys that may be fixed.
        """
        allowed = [key for key in others if getattr(self, key) is not None]
        for spread in spreads:
            forms = [f"{spread}_var", f"{spread}_sd"]
            given = [form for form in forms if getattr(self, form) is not None]
            if len(given) == 2:
                raise InputError(f"Both {forms[0]} and {forms[1]} are given", "Keep one", forms[1])
            allowed += forms if given else []
        for key in self.fixed:
            if key not in allowed:
                typed = [name for name in allowed if getattr(self, name) is not None]
                raise InputError(f"This entry has no {shown(key)} to fix", suggestion(key, typed), "fixed")
