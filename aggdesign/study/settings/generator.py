"""The `[generator]` table: what produces the data, when that is not the fitted model."""

import math
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field
from pydantic.json_schema import SkipJsonSchema

from aggdesign.core.errors import InputError, suggestion
from aggdesign.core.text.places import shown, within
from aggdesign.core.warnings import WarningKind, WarningText
from aggdesign.study.base import Flag, Frozen, FrozenDict, Named, Positive, Real
from aggdesign.study.design.dose import Dose
from aggdesign.study.design.schedule import DoseEvent
from aggdesign.study.design.steady_states import joined
from aggdesign.study.language.equations import Equations
from aggdesign.study.model.covariance_checks import check_covariances
from aggdesign.study.model.model import INCLUDES, Model
from aggdesign.study.model.output import ERROR_KINDS, Output
from aggdesign.study.model.parameter import Covariance, Parameter, constant_or_table
from aggdesign.study.paths import NamedFile
from aggdesign.study.settings.generator_checks import check_generator, check_uncertainty
from aggdesign.study.settings.generator_curves import check_definitions, definitions_of
from aggdesign.study.settings.generator_outputs import check_scale, inheriting
from aggdesign.study.settings.uncertainty import UncertaintyOrFit

if TYPE_CHECKING:
    from aggdesign.study.study import Study

_KEYS_OF_KIND = {
    "equations": {"library", "file", "independent"},
    "profiles": {"profiles", "dose", "doses", "linear", "time_unit"},
    "sbml": {"sbml", "time_unit", "dose_scale"},
    "function": {"function"},
}
_KEYS_OF_ANY = {"equations", "parameters", "covariances", "outputs", "rename", "uncertainty"}


class GeneratorParameter(Parameter):
    """A parameter of the generator. An SBML parameter without a value keeps the file's."""

    value: Real | None = Field(None, description="Typical value.")  # type: ignore[assignment]


def _parameter_keys(entry: Any) -> Any:
    return entry.model_dump(exclude_unset=True) if isinstance(entry, Parameter) else constant_or_table(entry)


def _unbounded(entry: Parameter) -> GeneratorParameter:
    """A bound below 0 stays, as it sets the link."""
    lower = -sys.float_info.max if (entry.lower or 0) < 0 else None
    is_bounded = entry.lower is not None or entry.upper is not None
    return (entry.unchecked(lower=lower, upper=None) if is_bounded else entry).recast(GeneratorParameter)


def _size(dose: DoseEvent) -> float:
    """What a linear system's response is proportional to."""
    return dose.value if dose.is_endless else dose.amount


def _without_size(dose: DoseEvent) -> DoseEvent:
    return dose._replace(value=0.0) if dose.is_endless else dose._replace(amount=0.0)


class Generator(Frozen):
    """Equations, an exported population, an SBML model or, from Python, a function.

    It produces the data when that is not the model that will be fitted. Give one of `equations`,
    `library`, `file`, `profiles`, `sbml` and `function`. A function is called once a subject, as
    `function(subject, doses, times)`, and gives that subject's curves. In `subject`, a covariate that changes
    over time is a function of the time. Beside any of the last three, `equations` may define further
    variables from the curves, such as a response. In a study, an output that states neither a distribution
    nor an error takes the model's response, count, score or event as its own.

    Examples:
        >>> import aggdesign as ad
        >>> generator = ad.Generator(
        ...     "cp = central / V\\nd/dt(central) = -VMAX * cp / (KM + cp)",
        ...     parameters={"V": {"value": 20, "iiv_sd": 0.2}, "VMAX": 10, "KM": 4},
        ...     outputs={"cp": {"prop_sd": 0.1}},
        ... )
        >>> generator.kind
        'equations'
    """

    equations: str = Field("", description="As in [model]. Or definitions on top of profiles or sbml.")
    independent: str = Field("t", description="As in [model].")
    library: str | tuple[str, ...] | None = Field(None, description="As in [model].")
    file: NamedFile | None = Field(None, description="Another study file, whose [model] generates the data.")
    profiles: NamedFile | None = Field(None, description="A table of one simulated curve for each subject.")
    sbml: NamedFile | None = Field(None, description="An SBML model.")
    function: SkipJsonSchema[Callable[..., Any] | None] = Field(None, exclude=True)
    """`function(subject, doses, times)` gives one subject's curves."""
    parameters: Named[
        Annotated[
            GeneratorParameter,
            BeforeValidator(_parameter_keys, json_schema_input_type=float | GeneratorParameter),
        ]
    ] = Field(FrozenDict(), description="Typical values and their variability.")
    covariances: tuple[Covariance, ...] = Field((), description="Between random effects.")
    outputs: Named[Output] = Field(FrozenDict(), description="How the generated data are distributed.")
    rename: Named[str] = Field(FrozenDict(), description="The generator's name for a name of the model's.")
    dose: Positive | None = Field(None, description="The amount that the profiles were simulated with.")
    doses: tuple[Dose, ...] | None = Field(
        None, description="Instead of dose: the whole dosing of the profiles."
    )
    linear: Flag = Field(False, description="The profiles may be scaled and added up for other dosing.")
    dose_scale: Positive = Field(1.0, description="A factor from the study's dose unit to the SBML model's.")
    time_unit: Literal["s", "min", "h", "day"] | None = Field(None, description="Where the file states none.")
    uncertainty: UncertaintyOrFit = Field(
        FrozenDict(), description="How little is known of its typical values: a table by parameter, or a fit."
    )

    def __init__(self, /, equations: str | None = None, **keys: Any) -> None:
        keys = keys if equations is None else {"equations": equations, **keys}
        if isinstance(keys.get("file"), str | os.PathLike):
            keys = INCLUDES.expanded(keys)
        super().__init__(**keys)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with these keys changed. A `file` takes the place of the keys of a model."""
        if not changes.get("file"):
            return super().replace(**changes)
        kept = {name: getattr(self, name) for name in self.model_fields_set - Model.model_fields.keys()}
        return type(self)(**kept | changes)

    @property
    def kind(self) -> str:
        """Which source it is: "equations", "profiles", "sbml" or "function"."""
        return next((kind for kind in ("profiles", "sbml", "function") if getattr(self, kind)), "equations")

    @property
    def file_name(self) -> NamedFile | None:
        """The exported population or the SBML model that it names, if it names one."""
        return self.profiles or self.sbml

    @cached_property
    def model(self) -> Model | None:
        """The generator as a model, where it is given by equations."""
        if self.kind != "equations":
            return None
        keys = {
            key: getattr(self, key)
            for key in ("equations", "independent", "library", "covariances", "outputs")
        }
        return Model(**keys, parameters=self.parameters_given({}))

    def parameters_given(self, defaults: Mapping[str, float]) -> dict[str, Parameter]:
        """The parameters, with these typical values for those that state none."""
        parameters = {}
        for name, entry in self.parameters.items():
            keys = entry.model_dump(exclude_unset=True)
            if name in defaults:
                keys.setdefault("value", defaults[name])
            try:
                parameters[name] = Parameter(**keys)
            except InputError as error:
                raise within(f"parameters.{name}", error) from None
        return parameters

    def at_values(self, values: Mapping[str, float]) -> Self:
        """The generator with other values, named as in results, such as "CL" and "iiv_var.CL".

        Bounds, which are for estimates, do not apply. Any other id of an SBML model becomes a constant.
        """
        if self.profiles and not self.parameters:
            cause = "An exported population has no parameters"
            raise InputError(cause, "Export another population", next(iter(values), ""))
        if self.model is not None:
            model = self.model.at_values(values)
            parameters = {name: _unbounded(entry) for name, entry in model.parameters.items()}
            copy = self.unchecked(
                parameters=FrozenDict(parameters), outputs=model.outputs, covariances=model.covariances
            )
            vars(copy)["model"] = model
            return copy
        parameters = {name: _unbounded(entry) for name, entry in self.parameters.items()}
        outputs = dict(self.outputs)
        for name, value in values.items():
            kind, _, owner = name.partition(".")
            try:
                if name in parameters:
                    parameters[name] = parameters[name].replace(value=value)
                elif kind == "iiv_var" and owner in parameters:
                    parameters[owner] = parameters[owner].replace(iiv_var=value, iiv_sd=None)
                elif kind in ERROR_KINDS and owner in outputs:
                    as_sd = ERROR_KINDS[kind].sd_key
                    outputs[owner] = outputs[owner].replace(
                        **{kind: value} | ({as_sd: None} if as_sd else {})
                    )
                elif self.sbml and not owner:
                    parameters[name] = GeneratorParameter(**constant_or_table(value))
                else:
                    raise InputError("The generator has no such parameter", suggestion(name, parameters))
            except InputError as error:
                raise InputError(error.cause, error.fix, name) from None
        return self.unchecked(parameters=FrozenDict(parameters), outputs=FrozenDict(outputs))

    def covariance(self, pair: Covariance) -> float:
        """The covariance of a pair, however it was typed."""
        return pair.value(self.parameters)

    def output_key(self, name: str) -> str:
        """The generator's name for an output of the model."""
        return self.rename.get(name, name)

    def errors(self, model: Model) -> dict[str, Output]:
        """The generator's entry for each output of the model that it has, under the model's names."""
        entries = {}
        for name in model.outputs:
            entry = self.outputs.get(self.output_key(name), self.outputs.get(name))
            if entry is not None:
                entries[name] = entry
        return entries

    @property
    def columns(self) -> dict[str, str]:
        """The column or SBML id behind each of its outputs that is not computed."""
        computed = self.definitions.of_kind("define")
        read = {name: entry for name, entry in self.outputs.items() if name not in computed}
        return {name: entry.source or self.output_key(name) for name, entry in read.items()}

    @cached_property
    def definitions(self) -> Equations:
        """Where it is not itself a model: its equations and its outputs' further keys, with t as the time."""
        return definitions_of(self, "t")

    def share_of_export(self, doses: Sequence[DoseEvent]) -> float | None:
        """The factor on the exported curves, where these doses are the export's or a multiple of them."""
        if self.doses is None:
            is_one_dose_at_zero = len(doses) == 1 and doses[0].time == doses[0].steady_interval == 0
            if not is_one_dose_at_zero:
                return None
            return doses[0].amount / (self.dose or doses[0].amount or 1.0)
        exported = sorted(joined(event for dose in self.doses for event in dose.events))
        if not exported and not doses:
            return 1.0
        if len(exported) != len(doses) or not exported or not _size(exported[0]):
            return None
        share = _size(min(doses)) / _size(exported[0])
        for simulated, given in zip(exported, sorted(doses), strict=True):
            if _without_size(simulated) != _without_size(given):
                return None
            if not math.isclose(share * _size(simulated), _size(given), rel_tol=1e-4):
                return None
        return share

    def uses_covariate(self, name: str) -> bool:
        """Whether a covariate of the arms can reach it. What SBML or a function reads is not known here."""
        if self.model is None:
            return self.kind != "profiles" or self.rename.get(name, name) in self.definitions.free_names
        return self.rename.get(name, name) in self.model.covariate_names

    def check(self, study: "Study") -> None:
        """Refuse a study whose arms ask for outputs or doses that this generator cannot give."""
        check_generator(self, study)

    def warnings(self, study: "Study") -> Iterator[WarningText]:
        """A warning for each output that would be generated without residual error."""
        for name, entry in self.errors(study.model).items():
            if not entry.states_error:
                text = f"generator.outputs.{name}: it has no residual error, so the generated data have none."
                yield WarningText(WarningKind.GENERATOR, text)

    def _verify(self) -> None:
        for key in sorted(self.model_fields_set - _KEYS_OF_KIND[self.kind] - _KEYS_OF_ANY):
            if getattr(self, key) != type(self).model_fields[key].default:
                fix = suggestion("", sorted(_KEYS_OF_KIND[self.kind] | _KEYS_OF_ANY))
                raise InputError(f"A generator given by {self.kind} takes no {shown(key)}", fix, key)
        if self.kind == "equations" and not (self.equations.strip() or self.library):
            raise InputError("The generator has no source", "Give equations, library, file, profiles or sbml")
        if self.kind == "profiles" and (self.dose is None) == (self.doses is None):
            fix = "Give dose, the amount that the curves were simulated with, or else doses"
            raise InputError("The dosing of the profiles is not stated once", fix, "profiles")
        for number, dose in enumerate(self.doses or (), 1):
            if dose.uses:
                cause = f"The dosing of the profiles depends on '{dose.uses[0]}', which they do not hold"
                fix = "Export one dosing in plain numbers for every subject, and add linear = true"
                raise InputError(cause, fix, f"doses[{number}]")
        if self.kind in ("function", "profiles"):
            self.parameters_given({})
        if self.kind == "equations" and any(entry.source is not None for entry in self.outputs.values()):
            fix = "Use rename, or define the output"
            raise InputError("from belongs to profiles and sbml", fix, "outputs")
        for name, entry in self.outputs.items() if self.model else ():
            check_scale(name, entry)
        if self.model is None:
            check_definitions(self, self.definitions)
            check_covariances(self.parameters, self.covariances)
        check_uncertainty(self)


def generator_for(given: Any, model: Model | None) -> Any:
    """What a study is given as its generator, with the keys that its outputs take from the study's model."""
    if isinstance(given, Model):
        return {name: getattr(given, name) for name in given.model_fields_set}
    if model is None or model.is_classical:
        return given
    if isinstance(given, Generator):
        outputs = inheriting(given.outputs, given.rename, model)
        return given.replace(outputs=outputs)
    if isinstance(given, Mapping) and "outputs" in given:
        return {**given, "outputs": inheriting(given["outputs"], given.get("rename", {}), model)}
    return given


def as_generator(model: Model) -> Generator:
    """The generator that makes the data which this model would."""
    return Generator(**{key: getattr(model, key) for key in model.model_fields_set})
