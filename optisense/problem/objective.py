"""The criterion as a function of the chosen candidates."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..criteria.determinant import DeterminantKernel
from ..criteria.kernel import Cut, Kernel
from ..information import Information
from ..linalg.root import Root

Score = tuple[bool, float]


class Objective:
    """``kernel(prior' prior + sum_i w_i M_i)``, for candidates named by their rows."""

    def __init__(self, information: Information, kernel: Kernel, prior: np.ndarray) -> None:
        self.information, self.kernel, self.prior = information, kernel, prior
        self.size = information.size
        self.certifiable = kernel.convex and information.additive  # whether cuts prove bounds

    def with_prior(self, prior: np.ndarray) -> Objective:
        """The same objective, on the same scale, with another prior."""
        other = Objective(self.information, self.kernel, prior)
        other.scale, other._weakest = self.scale, self._weakest
        return other

    @cached_property
    def column_sizes(self) -> np.ndarray:
        """How strongly a typical candidate, with the prior, sees each unknown."""
        rows = np.vstack([self.information.average, self.prior])
        return np.sqrt(np.einsum("ij,ij->j", rows, rows))

    @cached_property
    def scale(self) -> np.ndarray:
        """The unit in which each unknown's information is judged to be large or small."""
        return np.where(self.column_sizes > 0, self.column_sizes, self.column_sizes.max() or 1.0)

    def root(self, rows: np.ndarray, weights: np.ndarray | None = None) -> Root:
        """The information of a design."""
        return self.root_of(self.information.stack(rows, weights) if len(rows) else self.prior[:0])

    def root_of(self, factor: np.ndarray) -> Root:
        """The information of the prior and the candidates stacked in `factor`."""
        return Root.of_rows(np.vstack([self.prior, factor]) if len(self.prior) else factor, self.scale)

    @cached_property
    def _weakest(self) -> float:
        """About how weak a typical candidate's weakest direction is, in units of `scale`; 0 if it is unseen."""
        root = self.root_of(self.information.average)
        return 0.0 if root.singular else 1 / root.condition(self.scale)

    def ridge(self, kernel: Kernel) -> np.ndarray:
        """`kernel`'s ridge, made smaller where the unknowns are so entangled that it would not be negligible."""
        entangled = kernel.factored and kernel.needs_full_rank and 0 < self._weakest < 1e-4
        return kernel.ridge(self.scale) * (max(1e4 * self._weakest, 1e-5) if entangled else 1.0)

    def regular(self, root: Root, kernel: Kernel | None = None) -> Root:
        """`root`, with a negligible ridge if `kernel` could not work with it otherwise."""
        kernel = kernel or self.kernel
        usable = not root.singular and (kernel.factored or root.condition(self.scale) < 1e6)
        return root if usable else root.with_ridge(self.ridge(kernel))

    def guide(self, root: Root) -> Kernel:
        """What a search should lower at `root`: the criterion, or while that is infinite, the lack of rank."""
        blind = root.singular and self.kernel.needs_full_rank and self.kernel.value(root) == np.inf
        return DeterminantKernel() if blind else self.kernel

    def score(self, root: Root) -> Score:
        """Orders designs by value, and those of infinite value by how near they are to a finite one."""
        value = self.kernel.value(root)
        if value < np.inf:
            return False, value
        guide = self.guide(root)
        return True, guide.value(self.regular(root, guide))

    def improves(self, new: Score, old: Score) -> bool:
        """Whether `new` is better than `old` by more than round-off."""
        if new[0] != old[0] or old[1] == np.inf:
            return new < old
        return new[1] < old[1] - (1e-6 * abs(old[1]) if old[0] else 1e-11 * self.kernel.unit(old[1], self.size))

    def gap(self, value: float, bound: float, cut: Cut, root: Root) -> float:
        """The distance from `value` down to `bound`, relative to the criterion's scale at `root`."""
        unit = max(self.kernel.unit(value, self.size), abs(float(np.vdot(cut.slope, root.matrix))))
        return max(value - bound, 0.0) / (unit or 1.0) if np.isfinite(value - bound) else 1.0

    def prior_price(self, cut: Cut) -> float:
        """The prior's part of ``trace(slope M)``."""
        return float(np.vdot(self.prior @ cut.slope, self.prior))
