"""What clipped sensitivities prove on real fields, and what they add to `Auto`'s time."""

import time
from unittest import mock

import numpy as np
from common import field, verdict

import optisense as osn
from optisense import bounds
from optisense.bounds.clipped import ClippedBound

# The field, its states, the sensors, and the efficiency that a slow fixed-point iteration proves.
CASES = [
    ("ostia_monthly", 10, 3, 0.998),
    ("A1B_north_america", 10, 3, 0.88),
    ("A1B_north_america", 30, 10, 0.83),
    ("A1B_north_america", 60, 10, 0.74),
]


def solved(system: osn.PODROM, sensors: int, strategies: list) -> tuple[float, osn.Design]:
    """The processor seconds of `Auto` with only these strategies, and its design."""
    with mock.patch.object(bounds, "STRATEGIES", strategies):
        start = time.process_time()
        design = osn.select(system, sensors, criterion=osn.DOptimality())
        return time.process_time() - start, design


def main() -> None:
    from scipy.linalg import solve_discrete_lyapunov

    for name, states, sensors, reference in CASES:
        system = osn.PODROM(field(name), states)
        before, plain = solved(system, sensors, [])
        after, design = solved(system, sensors, [ClippedBound()])
        C = system.C[np.searchsorted(system.open_cells, design.indices)]
        gramian = solve_discrete_lyapunov(system.A.T, C.T @ C)
        assert np.isclose(design.value, -np.linalg.slogdet(gramian)[1])
        assert plain.bound <= design.bound <= design.value
        print(
            f"{name}, {states} states, {sensors} sensors: "
            f"{plain.efficiency:.1%} becomes {design.efficiency:.1%} "
            f"(reference {reference:.1%}, {verdict(design.efficiency >= reference - 0.02)}); "
            f"{after:.2f} s, {after / before:.1f} times the baseline "
            f"({verdict(after <= max(3 * before, 2))})"
        )


if __name__ == "__main__":
    main()
