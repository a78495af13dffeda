"""The manual's exchange selector, which uses public names only, against Swap."""

import re
import time
from pathlib import Path

import numpy as np
from common import verdict
from reference import require

import optisense as osn

PAGE = Path(__file__).parents[1] / "docs" / "extending-selectors.md"
ROUNDS = 31
TARGET = 2.0


def documented_selector() -> osn.Selector:
    """`MyExchange`, exactly as the page prints it."""
    (code,) = re.findall(r"```python\n(class MyExchange.*?)```", PAGE.read_text("utf-8"), re.DOTALL)
    names = {"osn": osn}
    exec(code, names)
    return names["MyExchange"]()


def gramians(A: np.ndarray, C: np.ndarray) -> np.ndarray:
    """Each candidate's ``W = A' W A + c' c``, solved as a linear system in the entries of `W`."""
    size = len(A)
    outer = (C[:, :, None] * C[:, None, :]).reshape(len(C), -1)
    entries = np.linalg.solve(np.eye(size**2) - np.kron(A.T, A.T), outer.T)
    return entries.T.reshape(-1, size, size)


def check(design: osn.Design, swapped: osn.Design, W: np.ndarray) -> None:
    """The design is that of `Swap`, has the value that it reports, and no exchange improves it."""
    require(np.array_equal(design.indices, swapped.indices), "the design is that of Swap")
    M = W[design.indices].sum(axis=0)
    value = -np.linalg.slogdet(M)[1]
    require(abs(design.value - value) < 1e-8, "the value is that of NumPy")
    others = np.delete(W, design.indices, axis=0)
    for leaver in design.indices:
        exchanged = -np.linalg.slogdet(M - W[leaver] + others)[1]
        require(exchanged.min() > value - 1e-8, f"no exchange of {leaver} improves the design")


def compare(seed: int) -> None:
    system = osn.RandomLTI(10, 5000, seed=seed)
    problem = osn.Problem(system, n_sensors=10)
    selectors = documented_selector(), osn.Swap()
    design, swapped = (selector.select(problem) for selector in selectors)
    check(design, swapped, gramians(system.A, system.C))

    seconds = np.empty((ROUNDS, len(selectors)))
    for turn, column in np.ndindex(seconds.shape):  # in alternation, as the machine's speed drifts
        start = time.perf_counter()
        selectors[column].select(problem)
        seconds[turn, column] = time.perf_counter() - start
    own, swap = 1000 * np.median(seconds, axis=0)
    ratio = np.median(seconds[:, 0] / seconds[:, 1])
    print(
        f"seed {seed}, {len(design.history) - 1} exchanges: MyExchange {own:.1f} ms, "
        f"Swap {swap:.1f} ms, ratio {ratio:.2f} (at most {TARGET:g}: {verdict(ratio <= TARGET)})"
    )


if __name__ == "__main__":
    for seed in range(5):
        compare(seed)
