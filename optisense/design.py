"""The answer to a problem."""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._checks import frozen, integer
from ._naming import rounded_down
from ._setting import Setting
from ._version import versions
from .errors import InvalidInputError
from .outcome import Outcome


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Design:
    """A sensor layout, its score, and how far from the best it can be. Immutable.

    Attributes:
        indices: The chosen candidates, in the user's own numbering.
        positions: Their coordinates, shaped ``(n, dim)``; `dim` is 0 if the system has no geometry.
        weights: One per index. Where sensors have `repeats`, the number at each site.
        information: The matrix `M`. For a Gaussian field, the covariance of the chosen readings,
            noise included.
        value: The true criterion of this design; infinite if it cannot estimate what it should.
        bound: No feasible design scores below this. None where nothing is proven.
        efficiency: The proven share of the best possible performance, from 0 to 1, or None.
        status: ``"optimal"``, ``"feasible"``, ``"singular"``, ``"stopped"`` or ``"infeasible"``.
            Where there is more to say, a colon follows, with the cause and the remedy.
        history: The criterion after each step of the search.
        seconds: The time that the search took.
        criterion: The criterion's name.
        selector: The selector's name.
        solver: The outside solver that was used, if any.
        stages: For a scanning design, the stage of each index, counted from 0; otherwise None.
        names: The sites' names, such as those of stations, where the input gave any; otherwise
            None.
        grades: Where sensors come in grades, the name of each one's; otherwise None.
        price: What a subset of sensors costs; for a scanning design, its costliest stage. None for
            other designs.
        reduction: None, or if a reduced model was scored, a dict of its ``"order"``, the
            ``"full_order"`` and its ``"error"`` estimate. `information` and `value` are then
            the reduced model's.
        times: For a mobile design, the times of the waypoints; otherwise None, like the next four.
        trajectories: The waypoints, shaped ``(vehicles, times, dim)``. `positions` holds the first
            of each.
        controls: The vehicles' controls at `times`; for ``dx/dt = u``, the velocity until the next
            waypoint.
        states: The vehicles' whole states at `times`, position first.
        certificate: What proved `bound`, such as ``"the convex relaxation"``. It says so if the
            bound rests on an estimate of a method's error. For a mobile design, what is proven:
            ``"all paths"``, ``"lattice paths only"`` or ``"nothing"``, and details.
        problem: The problem that was solved; None in a design that was loaded from a file.

    Examples:
        >>> import optisense as osn
        >>> design = osn.select(osn.Regression([[1, 0], [0, 1], [2, 0]]), 2)
        >>> design.indices, design.efficiency, design.outcome
        (array([1, 2]), 1.0, <Outcome.OPTIMAL: 'optimal'>)
    """

    indices: np.ndarray
    positions: np.ndarray
    weights: np.ndarray
    information: np.ndarray
    value: float
    bound: float | None
    efficiency: float | None
    status: str
    history: tuple[float, ...] = ()
    seconds: float = field(default=0.0, compare=False)
    criterion: str = ""
    selector: str = ""
    solver: str | None = None
    stages: np.ndarray | None = None
    names: tuple[str, ...] | None = None
    grades: tuple[str, ...] | None = None
    price: float | None = None
    reduction: dict[str, Any] | None = None
    times: np.ndarray | None = None
    trajectories: np.ndarray | None = None
    controls: np.ndarray | None = None
    states: np.ndarray | None = None
    certificate: str | None = None
    problem: Any = field(default=None, compare=False)
    _saved: tuple[Setting, dict[str, Any]] | None = field(
        default=None, compare=False
    )  # with its provenance

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and value.flags.writeable:
                object.__setattr__(self, name, frozen(value.copy()))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Design):
            return NotImplemented
        names = [entry.name for entry in dataclasses.fields(self) if entry.compare]
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def __hash__(self) -> int:
        return hash((self.value, self.indices.tobytes()))

    def __repr__(self) -> str:
        indices = np.array2string(self.indices, separator=", ", threshold=24, max_line_width=1000)
        proof = "" if self.bound is None else f", bound={self.bound:.6g}"
        proof += (
            "" if self.efficiency is None else f", efficiency={rounded_down(self.efficiency):.4f}"
        )
        if self.reduction is not None:
            proof += ", reduction=(order {order} of {full_order}, error {error:.2g})".format(
                **self.reduction
            )
        return f"Design(indices={indices}, value={self.value:.6g}{proof}, status={self.status!r})"

    @property
    def outcome(self) -> Outcome:
        """How the search ended, as an `Outcome` for code to test."""
        return Outcome(self.status.partition(":")[0])

    @property
    def reason(self) -> str:
        """What `status` says beyond the outcome, such as a cause and a remedy; often nothing."""
        return self.status.partition(": ")[2]

    @property
    def provenance(self) -> dict[str, Any]:
        """A dict of the ``"seeds"`` and package ``"versions"`` used. Saving keeps both."""
        from .io.results.provenance import seeds

        return copy.deepcopy(
            self._saved[1] if self._saved else {"seeds": seeds(self), "versions": versions()}
        )

    @property
    def setting(self) -> Setting:
        if self.problem is not None:
            return Setting.of(self.problem)
        return (
            self._saved[0]
            if self._saved
            else Setting(kind="subset" if self.trajectories is None else "paths")
        )

    def counts(self, n_sensors: int | None = None) -> np.ndarray:
        """``ceil(n_sensors * weights)``: how many of about `n_sensors` go to each index.

        This is the conversion for density designs. Rounding up makes the total exceed `n_sensors`,
        by up to one per cell, so the cells should be coarse enough to hold several each. By default
        `n_sensors` is the problem's. Weights are only as exact as the search, so a number that
        passes a whole one by under 0.1% is not rounded up.
        """
        total = integer(self.setting.n_sensors if n_sensors is None else n_sensors, "n_sensors")
        stages = np.zeros(len(self.weights), dtype=int) if self.stages is None else self.stages
        shares = self.weights / np.bincount(stages, self.weights)[stages]
        wanted = total * shares
        return np.ceil(wanted - np.minimum(1e-3 * wanted, 0.1)).astype(int)

    def plot(self, ax: Any = None) -> Any:
        """Draw the sensors on the field, and return the Matplotlib axes.

        A Gaussian field shows the deviation that remains, beside the prior's unless `ax` is given.
        A loaded design has no field, and is drawn among the sites.
        """
        from .plotting import plot_design
        from .plotting.sketch import plot_sketch

        return (
            plot_sketch(self, ax) if self.problem is None and self._saved else plot_design(self, ax)
        )

    def plot_history(self, ax: Any = None) -> Any:
        """Draw the criterion after each step, with the bound, and return the Matplotlib axes."""
        from .plotting import plot_history

        return plot_history(self, ax)

    def waypoints(self) -> Any:
        """A mobile design as a pandas table, with a row per vehicle and time."""
        import pandas

        if self.trajectories is None or self.times is None:
            raise InvalidInputError(
                "this design has no paths; waypoints belong to designs of MobileSensors"
            )
        vehicles, steps, dim = self.trajectories.shape
        table = {
            "vehicle": np.repeat(self.indices, steps),
            "weight": np.repeat(self.weights, steps),
            "time": np.tile(self.times, vehicles),
        }
        table |= {name: self.trajectories[..., k].ravel() for k, name in enumerate("xyz"[:dim])}
        for name, values, first in ("state", self.states, dim), ("control", self.controls, 0):
            if values is not None:
                table |= {
                    f"{name}_{k}": values[..., k].ravel() for k in range(first, values.shape[2])
                }
        return pandas.DataFrame(table)

    def animate(self, path: Any = None, frames: int = 60) -> Any:
        """A Matplotlib animation of a mobile design over the moving field.

        Give a `path`, such as that of a GIF, to save it.
        """
        from .plotting.paths import animate

        return animate(self, path, frames)

    def estimate(self, readings: Any, **options: Any) -> Any:
        """Estimate what the design was made for, from readings shaped ``(times, sensors)``."""
        from .estimation import estimate

        return estimate(self, readings, **options)

    def validate(self, runs: int = 500, **options: Any) -> Any:
        """Compare the predicted covariance with that of many estimates from simulated readings."""
        from .estimation import validate

        return validate(self, runs, **options)

    def to_frame(self) -> Any:
        """A pandas table with a row per sensor; for a mobile design, per vehicle and time."""
        from .io.results.export import design_frame

        return design_frame(self)

    def save(self, path: Any) -> None:
        """Write the design to a file that `optisense.load` reads back."""
        from .io.results.store import save

        save(self, path)

    def export(self, path: Any, *, axes: Any = None) -> None:
        """Write the layout as ``.csv``, or as ``.geojson`` if it has longitudes and latitudes.

        `axes` names the columns of `positions` where the input did not, as in ``("lon", "lat")``.
        """
        from .io.results.export import export

        export(self, path, axes)

    def report(self, path: Any) -> None:
        """Write one self-contained HTML page about the design."""
        from .report import write_report

        write_report(self, path)


def sensors_at(design: Design) -> np.ndarray:
    """How many sensors stand at each index: 1, unless the weights count repeats."""
    subset = design.price is not None
    repeats = subset if design.problem is None else design.problem.offer.repeated
    if repeats and (design.weights == np.rint(design.weights)).all():
        return design.weights.astype(int)
    return np.ones(len(design.indices), dtype=int)


def sensors_by_stage(design: Design, stages: int = 1) -> np.ndarray:
    """How many sensors are at work in each of at least `stages` stages."""
    own = np.zeros(len(design.indices), dtype=int) if design.stages is None else design.stages
    return np.bincount(own, sensors_at(design), stages).astype(int)
