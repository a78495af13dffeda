"""The undamped modes of a structure, and the checks on its mass and stiffness matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._checks import real_matrix
from .._sizes import SIZES
from .._types import Floats, Mask, Rows
from .._warning import warn
from ..errors import InvalidInputError
from ..linalg.cholesky import EPS
from ..linalg.digits import rounding
from ..linalg.pencil import definite_lu
from .supports import find_supports, find_ties

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

_PRINTED = 1e-8  # the relative error that is forgiven even where the digits do not show it
_EXACT = 4 * EPS  # the relative error of entries that have all their digits
_GAP = 100  # how far the squared frequency of an elastic mode lies above those of rigid ones
_SPARE = 12  # further modes, among which to look for that gap
_LOW = 1e-4  # squared frequencies this far below the highest are solved for again
_INDEFINITE = (
    "the stiffness matrix K is not positive semidefinite, so the structure would buckle; "
    "check its sign, which is that of M q'' + D q' + K q = B w, and that it has all its digits"
)


class Vibration:
    """Checked mass and stiffness matrices, without their supports and free of units.

    Attributes:
        size: The number of the user's degrees of freedom.
        free: Those that no support holds.
        order: How many modes the structure has, without those of its penalty springs.
        M, K: The matrices of the `free` ones, in units that give `M` a unit diagonal.
        precision: The relative error of the entries of `K`.
    """

    def __init__(self, M: ArrayLike | sparray, K: ArrayLike | sparray) -> None:
        mass = _square(M, "the mass matrix M")
        self.size: int = mass.shape[0]
        stiffness = _square(K, "the stiffness matrix K", self.size)
        masses = np.abs(mass.diagonal())
        M = _symmetric(mass, "the mass matrix M", masses, _precision(mass))
        supports = find_supports(M, K := (stiffness + stiffness.T) / 2)
        self.free = free = np.flatnonzero(~supports.held)
        self.order = len(free) - int(supports.sprung.sum())
        if not len(free):
            raise InvalidInputError(
                "the mass matrix M is 0, so the structure has no modes; give it masses"
            )
        M, K = M[free][:, free], K[free][:, free]
        _check_mass(M, free)
        self.precision = _precision(stiffness[free][:, free])
        self._units = masses[free] ** -0.5
        self.M, self.K = _scaled(M, self._units), _scaled(K, self._units)
        # A diagonal entry that is itself round-off, as that of a rigid-body mode is, sets no scale.
        sizes = np.abs(stiffness.diagonal()) + _LOW * np.median(abs(self.K.diagonal())) * masses
        _symmetric(stiffness, "the stiffness matrix K", sizes, self.precision)

    def lowest_modes(self, count: int, expect_rigid: bool) -> tuple[Floats, Floats]:
        """Rising angular frequencies, and shapes of unit modal mass as columns.

        The frequency of a rigid-body mode is exactly 0, and so is every shape at a support.
        """
        squares, terms, shapes = self._solve(count)
        noise = self._noise(squares, terms)
        if squares[-1] <= noise * terms[-1] and len(squares) < len(self.free):
            squares, terms, shapes = self._solve(min(count + _SPARE, len(self.free)))
            noise = self._noise(squares, terms)
        rigid = _rigid(squares, terms, noise)
        if len(tied := self._swamping_ties(squares[~rigid])):
            warn(
                f"degree of freedom {tied[0]} is linked to another by so large a penalty that "
                "round-off has swamped the structure's stiffness, and the frequencies may be "
                "wrong; eliminate one of the two, or lower the penalty to 1e4 times the entries "
                "beside it"
            )
        elif (~rigid & (squares <= noise * terms)).any():
            warn(
                f"the entries of K seem to have {np.log10(5.01 / noise) // 1:.0f} digits, which is "
                "too few to be sure of the lowest frequencies, or of which modes are rigid; give K "
                "with more digits, or use a coarser mesh"
            )
        elif expect_rigid and (_rigid(squares, terms, _PRINTED / 10) & ~rigid)[:count].any():
            warn(
                "the lowest modes are kept as elastic, though rounding K to ten digits could "
                "explain their frequencies; if the structure is free, give K as it was printed or "
                "with all its digits, and if it is softly sprung, leave rigid_body=True"
            )
        omega = np.sqrt(np.where(rigid, 0.0, np.maximum(squares, 0.0)))[:count]
        shapes = shapes[:, :count]
        # The first of the largest entries is positive, whichever of them round-off favours.
        peaks = (abs(shapes) >= 0.999 * abs(shapes).max(axis=0)).argmax(axis=0)
        whole = np.zeros((self.size, count))
        whole[self.free] = shapes * np.sign(shapes[peaks, np.arange(count)]) * self._units[:, None]
        return omega, whole

    def momenta(self, shapes: Floats) -> Floats:
        """The user's `M` times `shapes`, at the `free` degrees of freedom."""
        units = self._units[:, None]
        return self.M @ (shapes[self.free] / units) / units

    def _solve(self, count: int) -> tuple[Floats, Floats, Floats]:
        """At least `count` modes: rising strain energies, the size of their terms, and shapes."""
        from scipy.linalg import eigh
        from scipy.sparse.linalg import ArpackError

        M, K, size = self.M, self.K, len(self.free)
        shapes = None
        if 4 * count < size:
            try:
                shapes = _by_lanczos(M, K, count)
            except ArpackError as error:
                if size > 4 * SIZES.structure_modes:
                    raise InvalidInputError(
                        f"the lowest {count} modes cannot be told from the next ({error}); raise "
                        "modes=, or eliminate any very stiff links and tiny masses"
                    ) from error
        if shapes is None:
            shapes = eigh(K.toarray(), M.toarray())[1]
        shapes = _sharpened(M, K, shapes)[:, : count + _SPARE]
        squares = _energies(K, shapes)
        # The floor is the error of the shapes, which is all there is where no spring acts.
        terms = _energies(abs(K), abs(shapes)) + 1e-11 * (abs(K.diagonal()).max() or 1.0)
        order = np.argsort(squares, kind="stable")
        return squares[order], terms[order], shapes[:, order]

    def _swamping_ties(self, squares: Floats) -> Rows:
        """The tied degrees of freedom whose round-off could move the first of these elastic modes.

        The modes' own shapes cannot tell, since that round-off may act as a support.
        """
        round_off = self.precision * self.K.diagonal() / len(self.free)
        lowest = squares[0] if len(squares) else 0.0
        return self.free[find_ties(self.K) & (round_off > 1e-3 * lowest)]

    def _noise(self, squares: Floats, terms: Floats) -> float:
        """The share of a strain energy's terms that the rounding of `K` can explain."""
        deficit = float(-(squares / terms).min())
        # Modal matrices carry the round-off of their stiffest mode into the rigid ones.
        if (squares < -max(self.precision, _PRINTED) * terms - EPS * self.K.diagonal().max()).any():
            raise InvalidInputError(_INDEFINITE)
        # A negative energy proves an error, even if a change of units has hidden the digits.
        return self.precision if deficit <= self.precision else min(30 * deficit, _PRINTED)


def _rigid(squares: Floats, terms: Floats, noise: float) -> Mask:
    """The modes whose strain energy is lost in `noise`, and far below that of the next.

    The lowest mode of a fine mesh may be lost in it too, but is followed closely by the second.
    """
    lost = np.logical_and.accumulate(squares <= noise * terms)
    following = np.append(squares[1:], np.inf if squares[-1] <= _EXACT * terms[-1] else 0.0)
    ends = np.flatnonzero(lost & (following >= _GAP * np.maximum.accumulate(abs(squares))))
    return np.arange(len(squares)) <= ends.max(initial=-1)


def _square(value: ArrayLike | sparray, name: str, size: int | None = None) -> csr_array:
    """A square matrix, with `size` rows if that is given."""
    from scipy import sparse

    matrix = real_matrix(value, name)
    rows = matrix.shape[0] if size is None else size
    if matrix.shape != (rows, rows) or not rows:
        wanted = "square" if size is None else f"{size} x {size}, like M"
        raise InvalidInputError(f"{name} must be {wanted}, but has shape {matrix.shape}")
    matrix = sparse.csr_array(matrix)
    matrix.eliminate_zeros()
    return matrix


def _symmetric(matrix: csr_array, name: str, sizes: Floats, precision: float) -> csr_array:
    """The symmetric part. The rest must be round-off, beside the `sizes` of the diagonal."""
    skew, roots = (matrix - matrix.T).tocoo(), np.sqrt(sizes)
    wrong = abs(skew.data) > max(4 * precision, _PRINTED) * roots[skew.row] * roots[skew.col]
    if wrong.any():
        i, j = skew.row[wrong.argmax()], skew.col[wrong.argmax()]
        raise InvalidInputError(
            f"{name} must be symmetric, but has {matrix[i, j]:.9g} at [{i}, {j}] and "
            f"{matrix[j, i]:.9g} at [{j}, {i}]; if it holds one triangle, add the other"
        )
    return (matrix + matrix.T) / 2


def _precision(matrix: csr_array) -> float:
    """The relative error of the entries, as their digits show it.

    Rounding fills the last digits of the couplings. A soft spring lengthens only the diagonal.
    """
    entries = matrix.tocoo()
    return max(rounding(entries.data[entries.row != entries.col], matrix.diagonal()), _EXACT)


def _scaled(matrix: csr_array, units: Floats) -> csr_array:
    from scipy import sparse

    return sparse.csr_array(sparse.diags(units) @ matrix @ sparse.diags(units))


def _check_mass(M: csr_array, numbers: Rows) -> None:
    """Refuse a mass matrix that is not positive definite. `numbers` are the user's for its rows."""
    from scipy import sparse

    masses = M.diagonal()
    if masses.min() <= 0:
        raise InvalidInputError(
            "the mass matrix M is not positive definite: degree of freedom "
            f"{numbers[masses.argmin()]} has the mass {masses.min():g}; give it a positive one, or "
            "condense it out"
        )
    # The margin catches a singular matrix whose last pivot is positive by round-off.
    if definite_lu(M - sparse.diags(64 * EPS * masses)) is None:
        raise InvalidInputError(
            "the mass matrix M is not positive definite: some motion has no kinetic energy; "
            "check its entries, or condense the massless degrees of freedom out"
        )


def _energies(K: csr_array, shapes: Floats) -> Floats:
    return np.einsum("ij,ij->j", shapes, K @ shapes)


def _sharpened(M: csr_array, K: csr_array, shapes: Floats) -> Floats:
    """The same modes in rising order, with each as accurate as if it were the highest.

    An eigensolver mixes the modes that are far below its highest, but finds their span. So it is
    run again within that span (the Rayleigh-Ritz method), and again within the low part of that.
    """
    from scipy.linalg import eigh

    squares = _energies(K, shapes)
    squares, shapes = np.sort(squares), shapes[:, np.argsort(squares)]
    while 1 < (count := int((squares < _LOW * squares[-1]).sum())) < len(squares):
        low = shapes[:, :count]
        squares, turn = eigh(low.T @ (K @ low), low.T @ (M @ low))
        shapes[:, :count] = low @ turn
    return shapes


def _by_lanczos(M: csr_array, K: csr_array, count: int) -> Floats:
    """Shift and invert about a point just below zero, where a free structure's K is regular."""
    from scipy.sparse.linalg import LinearOperator, eigsh

    rates = np.abs(K.diagonal())
    # Stiff springs and tiny masses must not set the shift, or all low modes would look alike.
    shift = 1e-13 * (np.quantile(rates[rates > 0], 0.1, method="lower") if rates.any() else 1.0)
    while (factors := definite_lu(K + shift * M)) is None:
        if (shift := 100 * shift) > rates.max():
            raise InvalidInputError(_INDEFINITE)
    solve = factors.solve
    rng = np.random.default_rng(0)

    def lowest_besides(known: Floats, wanted: int) -> tuple[Floats, Floats]:
        momenta = M @ known

        def respond(force: Floats) -> Floats:
            motion = solve(force - momenta @ (known.T @ force))
            return motion - known @ (momenta.T @ motion)

        inverse = LinearOperator(M.shape, respond, dtype=float)
        start = rng.standard_normal(len(known))
        return eigsh(K, wanted, M, sigma=-shift, OPinv=inverse, v0=start, maxiter=1000)

    squares, shapes = lowest_besides(np.empty((M.shape[0], 0)), count)
    # Rigid-body modes make the inverse so large that its round-off spoils the elastic ones.
    if squares.min() + shift < 1e-6 * squares.max():
        shift += 1e-3 * squares.max()
        if (factors := definite_lu(K + shift * M)) is None:
            raise InvalidInputError(_INDEFINITE)
        solve = factors.solve
        squares, shapes = lowest_besides(np.empty((M.shape[0], 0)), count)
    # Lanczos can skip copies of a repeated frequency, which symmetric structures have.
    for _ in range(count):
        square, shape = lowest_besides(shapes, 1)
        highest = squares.argmax()
        if square[0] + shift >= (squares[highest] + shift) * (1 - _PRINTED):
            break
        squares[highest], shapes[:, highest] = square[0], shape[:, 0]
    return shapes
