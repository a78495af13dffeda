"""Linear and integer programs over some rows of a constrained set, solved by SciPy's HiGHS."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from .._sizes import SIZES
from .._types import Floats, Rows
from ..errors import OptiSenseError
from . import runs

_SECONDS = 30.0


def _equations(space: Any, rows: Rows) -> tuple[Any, Floats, Floats, Floats]:
    """``limits @ w <= most`` with the sites' rows last, and ``counts @ w = totals``."""
    from scipy import sparse

    limits, most = sparse.csr_array(space.A[:, rows]), space.b
    if space.graded:
        sites = _groups(space.site(rows))
        limits, most = sparse.vstack([limits, sites]), np.append(most, np.ones(sites.shape[0]))
    counts = 1.0 * (rows // space.width == np.arange(space.stages if space.counted else 0)[:, None])
    return limits, most, counts, np.full(len(counts), float(space.total))


def _groups(labels: Rows | Floats) -> Any:
    """A sparse matrix with a row for each distinct label, which marks where it occurs."""
    from scipy import sparse

    owner = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    return sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))


def best_weights(space: Any, rows: Rows, sensitivity: Floats) -> tuple[Floats, Floats]:
    """The relaxed weights on `rows` of highest total sensitivity, and the limits' multipliers."""
    from scipy.optimize import linprog

    limits, most, counts, totals = _equations(space, rows)
    bounds = np.c_[np.isin(rows, space.fixed), space.upper[rows]]
    result = linprog(
        -sensitivity, limits, most, counts, totals, bounds, options={"presolve": False}
    )
    if result.x is None:
        raise OptiSenseError(f"the linear program over the constraints failed: {result.message}")
    return result.x.clip(0, space.upper[rows]), -result.ineqlin.marginals


def best_subset(space: Any, rows: Rows, merits: Floats | None) -> Rows | None:
    """A feasible subset of `rows` with a high total merit.

    Without `merits` it is any feasible subset, and None proves that there is none. With them,
    a row is taken at most as often as it is listed.
    """
    from scipy import sparse
    from scipy.optimize import Bounds, LinearConstraint, milp

    limits, most, counts, totals = _equations(space, rows)
    nonempty = -np.ones((1, len(rows)))  # -sum(w) <= -1
    rules = [LinearConstraint(sparse.vstack([limits, nonempty]), ub=np.append(most, -1))]
    rules += [LinearConstraint(counts, totals, totals)] if len(counts) else []
    # A stage's number, as one more coordinate, keeps sensors of different stages apart.
    places = np.c_[space.spacing.places[rows], 3 * space.distance * (rows // space.width)]
    if space.distance:
        tree, side = space.spacing.tree(places), space.distance / np.sqrt(places.shape[1] - 1)
        # A cell whose diagonal is the least distance holds at most one sensor.
        rules += [
            LinearConstraint(_groups(np.floor(places / side + shift)), ub=1) for shift in (0.0, 0.5)
        ]
        if tree.count_neighbors(tree, space.distance) < SIZES.listed_pairs:
            pairs = tree.query_pairs(space.distance, output_type="ndarray")
            rules += _at_most_one(pairs, len(rows))
    caps = space.upper[rows] if merits is None else np.ones(len(rows))
    bounds, deadline = Bounds(1.0 * np.isin(rows, space.fixed), caps), time.monotonic() + _SECONDS
    margin = 1e-6
    while (left := deadline - time.monotonic()) > 0:
        options = (
            {"time_limit": left} if merits is None else {"node_limit": 200, "mip_rel_gap": 0.02}
        )
        cost = np.zeros(len(rows)) if merits is None else -merits
        result = milp(cost, integrality=1, bounds=bounds, constraints=rules, options=options)
        if result.status == 2 or (result.x is None and merits is not None):
            return None
        if result.x is None:
            break
        taken = runs.listed(np.arange(len(rows)), result.x)
        if space.admits(rows[None, taken])[0]:
            return rows[taken]
        close = []
        if space.distance:
            close = space.spacing.tree(places[taken]).query_pairs(
                space.distance, output_type="ndarray"
            )
        if len(close):  # rule out every pair within the ball that has these two inside it
            first, second = places[taken[close].T]
            first[:, :-1] += space.spacing.offsets(first[:, :-1], second[:, :-1]) / 2
            balls = tree.query_ball_point(first, space.distance / 2)
            crowds = [np.union1d(ball, pair) for ball, pair in zip(balls, taken[close])]
            rules += _at_most_one(crowds, len(rows))
        elif space.repeated:  # no one cut removes just these counts, so the limits are drawn in
            broken, margin = limits @ np.rint(result.x) > most, 2 * margin
            rules.append(LinearConstraint(limits, ub=most - margin * broken))
        else:  # the solver's tolerance let it exceed a limit by a hair
            rules.append(LinearConstraint(np.where(result.x > 0.5, 1.0, -1.0), ub=len(taken) - 1))
    if merits is not None:
        return None
    raise OptiSenseError(
        f"in {_SECONDS:g} s no design was found that meets "
        f"{', '.join(map(repr, space.constraints))}, and none was ruled out; relax them, or ask "
        "for fewer sensors"
    )


def _at_most_one(groups: Any, count: int) -> list[Any]:
    from scipy import sparse
    from scipy.optimize import LinearConstraint

    if not len(groups):
        return []
    members = np.concatenate(groups).astype(np.intp)
    owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    membership = sparse.csr_array((np.ones(len(members)), (owners, members)), (len(groups), count))
    return [LinearConstraint(membership, ub=1)]
