"""One small instance of every part, and the tables of docs/compatibility.md.

Run this file to rewrite that page.
"""

from functools import cache
from pathlib import Path

import numpy as np
import skfem

import optisense as osn

PAGE = Path(__file__).parents[1] / "docs" / "compatibility.md"


class ValueOnly(osn.Criterion):
    def value(self, M):
        return np.trace(np.linalg.inv(M @ M))


class Spread(osn.LayoutCriterion):
    def score(self, indices):
        return -np.ptp(indices)


class OwnSystem(osn.System):
    """A standing wave of two modes, with every optional method."""

    estimates = ("parameters", "state")
    positions = np.linspace(0, 1, 6)[:, None]

    def linear_dynamics(self):
        return osn.LTISystem(np.diag([-1.0, -4.0]))

    def sensitivity_times(self, estimate):
        return np.linspace(0, 1, 6) if estimate == "parameters" else None

    def sensitivities_at(self, estimate, points, times):
        modes = np.cos(points * [1, 2])
        return modes if times is None else modes[:, None] * np.exp(-np.outer(times, [1, 4]))

    def contains_points(self, points):
        return np.abs(points[:, 0] - 0.5) <= 0.5


def rod(kind, **options):
    mesh, theta = skfem.MeshLine(np.linspace(0, 1, 8)), options.pop("theta", [0.1, 0.2])
    options |= {
        "source": lambda x, t: 1 + x[0] * t,
        "disturbance": lambda x: 1 + x[0],
        "n_steps": 6,
    }
    return kind(mesh, lambda x, theta: theta[0] + theta[1] * x[0], theta=theta, **options)


@cache
def systems():
    rng, line = np.random.default_rng(0), np.linspace(0, 1, 6)
    decay = osn.ParametricModel(
        lambda x, t, theta: theta[0] * np.exp(-theta[1] * (x[0] + t)), [1, 2], line, line
    )
    return {
        "LTISystem": osn.LTISystem(
            [[-1, 2], [-2, -1]], rng.standard_normal((6, 2)), positions=line
        ),
        "SecondOrderSystem": osn.SecondOrderSystem(
            np.eye(6),
            2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1),
            0.1,
            positions=line,
            modes=2,
        ),
        "RandomLTI": osn.RandomLTI(2, 6),
        "PODROM": osn.PODROM(rng.standard_normal((12, 6)), 2),
        "Regression": osn.Regression(rng.standard_normal((6, 2)), positions=line),
        "AdvectionDiffusion": rod(osn.AdvectionDiffusion, velocity=0.2),
        "HeatPlate": rod(osn.HeatPlate),
        "ParametricModel": decay,
        "GaussianField": osn.GaussianField(osn.Matern(0.4), line),
        "Scenarios": osn.Scenarios([rod(osn.HeatPlate), rod(osn.HeatPlate, theta=[0.3, 0.1])]),
        "System": OwnSystem(),
    }


SENSORS = {
    "PointSensors": osn.PointSensors(),
    "PatchSensors": osn.PatchSensors(0.25),
    "VectorSensors": osn.VectorSensors(components=2),
    "CellSensors": osn.CellSensors(3.0),
    "ScanningSensors": osn.ScanningSensors(osn.PointSensors(), 2),
    "MobileSensors": osn.MobileSensors(0.5, resolution=5),
}
CRITERIA = {
    kind.__name__: kind()
    for kind in (
        osn.DOptimality,
        osn.AOptimality,
        osn.EOptimality,
        osn.MVOptimality,
        osn.KalmanTrace,
        osn.PosteriorVariance,
        osn.InformationGain,
        osn.Entropy,
        osn.MutualInformation,
        osn.ModalAssurance,
        ValueOnly,
    )
}
# Loose limits keep the whole cross quick; the other tests check how well each selector converges.
SELECTORS = [
    osn.Auto(),
    osn.Greedy(),
    osn.GradientGreedy(),
    osn.Newton(tolerance=1e-2),
    osn.SDP(),
    osn.WynnFedorov(max_iterations=2),
    osn.Exchange(restarts=1, max_iterations=2),
    osn.SimplicialDecomposition(max_iterations=2),
    osn.Swap(),
    osn.Exhaustive(),
    osn.BranchAndBound(),
    osn.RandomSelector(),
]


def problem_or_reason(system, sensors, criterion=None, **options):
    count = None if isinstance(sensors, osn.CellSensors | osn.MobileSensors) else 2
    try:
        return osn.Problem(system, sensors, criterion, count, **options)
    except osn.InvalidInputError as error:
        return str(error)


def table(corner, columns, rows):
    lines = [[corner, *columns], ["---"] * (1 + len(columns))]
    lines += [
        [f"`{name}`", *("yes" if cell else "no" for cell in cells)] for name, cells in rows.items()
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def page():
    parts = [(sensors, None) for sensors in SENSORS.values()] + [
        (osn.PointSensors(), osn.KalmanTrace())
    ]
    models = {
        name: [not isinstance(problem_or_reason(system, *part), str) for part in parts]
        for name, system in systems().items()
    }
    plate, convex = systems()["HeatPlate"], type("Convex", (ValueOnly,), {"convex": True})
    field = systems()["GaussianField"]
    kinds = {
        "Subsets": problem_or_reason(plate, SENSORS["PointSensors"]),
        "Densities": problem_or_reason(plate, SENSORS["CellSensors"]),
        "Paths": problem_or_reason(plate, SENSORS["MobileSensors"]),
        "Constraints": problem_or_reason(
            plate, SENSORS["PointSensors"], constraints=[osn.Exclude([0])]
        ),
        "Correlated noise": problem_or_reason(
            plate, osn.PointSensors(noise_covariance=lambda d: np.exp(-d))
        ),
        "Own criterion": problem_or_reason(plate, SENSORS["PointSensors"], ValueOnly()),
        "Own convex criterion": problem_or_reason(plate, SENSORS["PointSensors"], convex()),
        "Layout criterion": problem_or_reason(plate, SENSORS["PointSensors"], Spread()),
        "Posterior variance": problem_or_reason(field, SENSORS["PointSensors"]),
        "Entropy": problem_or_reason(field, SENSORS["PointSensors"], osn.Entropy()),
    }
    methods = {
        type(s).__name__: [not s.refusal(problem) for problem in kinds.values()] for s in SELECTORS
    }
    columns = [name.removesuffix("Sensors") for name in SENSORS] + ["`KalmanTrace`"]
    return f"""# Compatibility

A combination marked "no" is refused before any search, with the reason.
`python tests/compatibility.py` writes these tables from what the parts declare, and a test runs
every combination.

## Systems and sensors

{table("System", columns, models)}

The D, A, E and MV criteria work wherever the sensors do. Patches need `positions`. Scanning and
mobile sensors estimate parameters, so they need `theta` and do not go with `KalmanTrace`.
`Scenarios` needs members that support the rest. `System` is a subclass of your own with the
[optional methods](extending-models.md).

`PosteriorVariance`, `InformationGain`, `Entropy` and `MutualInformation` need a prior: a
[`GaussianField`](fields.md), or `prior=`. The last two score whole sensors, so they take no cells.
[`ModalAssurance`](structures.md) is a layout criterion, for a `SecondOrderSystem`, a `Regression`
or a `PODROM`.

## Selectors

{table("Selector", list(kinds), methods)}

Points, patches and vectors give subsets, and cells give densities; scanning keeps the kind of the
sensors that it scans. `SDP` takes a criterion of your own that has an `expression`. A
[layout criterion](extending.md#a-criterion-of-the-layout) needs point, patch or vector sensors.
"""


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
