"""Whether fits to means and covariances serve a study, as an uncertain generator needs them to."""

from aggdesign.core.errors import InputError
from aggdesign.study import Output, Study


def has_classical_data(study: Study) -> bool:
    """Whether the model and any generator both are, so that fits to means and covariances serve."""
    return not _not_classical(study)


def _not_classical(study: Study) -> list[tuple[str, Output]]:
    generated = study.generator.outputs if study.generator else {}
    outputs = [*study.model.outputs.items(), *generated.items()]
    return [(name, output) for name, output in outputs if not output.is_classical]


def require_exact_generator(study: Study) -> None:
    """Drawn generators are judged by their means and covariances, which serve only classical data."""
    if study.generator is None or not study.generator.uncertainty or has_classical_data(study):
        return
    name, output = _not_classical(study)[0]
    own_keys = [key for key in ("sd", "uloq") if getattr(output, key) is not None]
    feature = own_keys[0] if own_keys else f"{output.distribution} distribution"
    cause = f"An uncertain generator cannot be combined with the {feature} of {name}"
    fix = "Remove this table. To design for several truths, give their values under optimize.scenarios"
    raise InputError(cause, fix, "generator.uncertainty")
