"""The counterpart of each simulation figure of the paper, a column wide, and the runs' tables."""

from pathlib import Path

from matplotlib import pyplot

import kpcosim

folder = Path("paper")
folder.mkdir(exist_ok=True)
pyplot.rcParams.update({"font.size": 8, "legend.fontsize": 6, "pdf.fonttype": 42})


def two_panels():
    return pyplot.subplots(2, figsize=(3.5, 3.4), layout="constrained")


def save(figure, name):
    for axes in figure.axes:
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    figure.savefig(folder / f"{name}.pdf")
    figure.savefig(folder / f"{name}.png", dpi=130)


for scenario in ("boost", "buck"):
    result = kpcosim.run(scenario, runs="sampled,continuous")

    figure, (top, bottom) = two_panels()
    result.draw("voltages", top, annotations=False)
    result.draw("currents", bottom, annotations=False)
    save(figure, f"{scenario}-outputs")

    figure, (top, bottom) = two_panels()
    result.draw("inputs", top, annotations=False)
    result.draw("close-up-1", bottom, panel=3)  # the first samples after the load step
    save(figure, f"{scenario}-inputs")

    (folder / f"{scenario}-merits.tex").write_text(result.latex()["Figures of merit"])
    print(result, end="\n\n")
