"""A design under a generator with a limit of quantification, against an SSE by focei with M3."""

import argparse
from pathlib import Path

import numpy as np

import aggdesign as ad

LLOQ = 0.06
NAMES = ("CL", "VC", "VP", "Q")
EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "three-as-two.toml"


def report(label: str, study: ad.Study, trials: int) -> None:
    """Print what the expected data promise for a design, and what simulated trials give."""
    expected = ad.evaluate(study, method="foi").uncertainty
    simulated = ad.sse(study, method="focei", replicates=trials).to_dict()["parameters"]
    rmse = np.sqrt(np.mean([simulated[name]["relative_rmse"] ** 2 for name in NAMES]))
    print(f"{label}: times {study.arms[0].sample_times['cp']}, relative RMSE {rmse:.3g}% in {trials} trials")
    for name, value, error in zip(NAMES, expected.values, expected.errors, strict=False):
        found = simulated[name]
        print(f"  {name}: expected {value:.4g} ({error:.2g}), found {found['mean']:.4g} ({found['sd']:.2g})")


def main(trials: int) -> None:
    """Compare the designs that are found with and without the limit, both run with it."""
    unlimited = ad.load(EXAMPLE)
    output = unlimited.model.outputs["cp"].replace(lloq=LLOQ)
    limited = unlimited.replace(model=unlimited.model.replace(outputs={"cp": output}))
    optimum = ad.optimize(limited)
    print(f"optimize reports a relative RMSE of {optimum.contenders[-1].rmse:.3g}% for fits by fo")
    report("With the limit", optimum.study, trials)
    report("Blind to it", limited.replace(arms=ad.optimize(unlimited).study.arms), trials)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", type=int, nargs="?", default=500)
    main(parser.parse_args().trials)
