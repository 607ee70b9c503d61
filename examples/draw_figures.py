"""The pictures of the README and the guides: python examples/draw_figures.py"""

import argparse
from pathlib import Path

import aggdesign as ad

EXAMPLES = Path(__file__).resolve().parent
FIGURES = EXAMPLES.parent / "figures"


def draw(replicates):
    """The figures, by the names of their files."""
    study = ad.load(EXAMPLES / "warfarin-stromberg.toml")
    best = ad.optimize(study)
    schedule = best.plot()
    schedule.axes[0].set(title="Warfarin, 70 mg, 32 subjects", ylabel="Concentration (mg/L)")
    comparison = ad.compare({"starting": study, "optimal": best.study}, method="focei", replicates=replicates)
    fit = ad.fit(study, ad.simulate(study))
    wrong_model = ad.optimize(EXAMPLES / "three-as-two.toml")
    protocol = ad.protocol(EXAMPLES / "clinic.toml").plot()
    protocol.axes[0].set_ylabel("Concentration (ng/mL)")
    protocol.axes[1].set_ylabel("")
    survival = EXAMPLES / "outcomes" / "survival.toml"
    return {
        "protocol": protocol,
        "schedule": schedule,
        "compare": comparison.plot(),
        "goodness": fit.plot(),
        "misfit": wrong_model.plot("misfit"),
        "proportions": ad.evaluate(EXAMPLES / "outcomes" / "binary.toml").plot(),
        "kaplan-meier": ad.fit(survival, ad.simulate(survival)).plot(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few replicates, to check that it runs")
    figures = draw(replicates=30 if parser.parse_args().quick else 1000)
    FIGURES.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(FIGURES / f"{name}.png", dpi=110)
