"""An oral study whose generator is its own model."""

from support import ORAL

import aggdesign as ad

PARAMETERS = {name: {"value": value, "iiv_sd": 0.2} for name, value in {"CL": 4, "V": 30, "KA": 1.2}.items()}


def oral_arm(times, **keys):
    """Sixty subjects with one dose."""
    return {"subjects": 60, "doses": [{"amount": 100, "to": "depot"}], "samples": {"cp": list(times)}, **keys}


def oral_study(arms, model_lloq=None, generator_lloq=None, has_generator=True, **optimize):
    """The error is additive on the log scale."""

    def table(lloq):
        output = {"add_sd": 0.15, "transform": "log", **({} if lloq is None else {"lloq": lloq})}
        return {"equations": ORAL, "parameters": PARAMETERS, "outputs": {"cp": output}}

    generator = {"generator": table(generator_lloq)} if has_generator else {}
    return ad.Study(table(model_lloq), arms, optimize=optimize, **generator)
