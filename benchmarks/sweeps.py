"""Time and quality by states, candidates and sensors, as in Figure 3 of Yamada et al."""

import matplotlib.pyplot as plt
from common import OUT, timed
from reference import check_gramian, require

import optisense as osn

BASE = {"r": 10, "n": 1024, "p": 10}
SWEEPS = {
    "r": range(10, 61, 10),
    "n": [2**k for k in range(10, 17)],
    "p": [1, 2, 3, 5, 10, 20, 50, 100],
}
TITLES = {"r": "states r", "n": "candidates n", "p": "sensors p"}
SELECTORS = [osn.GradientGreedy(), osn.Greedy(), osn.Newton(), osn.SDP(), osn.Auto()]
RIVALS = 200  # the candidates against which each step of Greedy is checked
SDP_STATES = 20  # the conic solver's cost grows as the sixth power of r


def measure(selector: osn.Selector, r: int, n: int, p: int) -> tuple[float, osn.Design]:
    model = osn.RandomLTI(r, n)
    seconds, design = timed(
        lambda: osn.select(osn.LTISystem(model.A, model.C, dt=1), p, selector=selector), 3, 1.0
    )
    check_gramian(design, model.A, model.C, RIVALS if isinstance(selector, osn.Greedy) else 0)
    return seconds, design


def main() -> None:
    measure(osn.SDP(), 4, 50, 3)  # so that imports are not timed
    figure, axes = plt.subplots(2, 3, figsize=(12, 6.5), sharex="col", layout="constrained")
    for (top, bottom), (name, values) in zip(axes.T, SWEEPS.items()):
        sizes = [BASE | {name: value} for value in values]
        bounds = [measure(osn.Newton(), **size)[1].bound for size in sizes]
        for selector in SELECTORS:
            fitting = [size for size in sizes if selector.name != "SDP" or size["r"] <= SDP_STATES]
            runs, x = (
                [measure(selector, **size) for size in fitting],
                [size[name] for size in fitting],
            )
            below = all(bound <= design.value + 1e-6 for (_, design), bound in zip(runs, bounds))
            require(below, f"Newton's bounds hold for the designs of {selector.name}")
            top.plot(x, [seconds for seconds, _ in runs], "o-", label=selector.name)
            bottom.plot(
                x,
                [(d.value - b) / size["r"] for (_, d), b, size in zip(runs, bounds, fitting)],
                "o-",
            )
        top.set(yscale="log", xscale="linear" if name == "r" else "log", ylabel="seconds")
        top.set_title(", ".join(f"{key} = {value}" for key, value in BASE.items() if key != name))
        bottom.set(xlabel=TITLES[name], ylabel="log det below the bound, per state")
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(SELECTORS)
    )
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "sweeps.png", dpi=110)
    print("wrote benchmarks/out/sweeps.png")


if __name__ == "__main__":
    main()
