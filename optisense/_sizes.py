"""Every size at which one method takes over from another.

No size may change what a value means. Tests lower them with `method_sizes`, so that the methods
for large problems run on small ones, where dense algebra gives the right answer.
docs/sizes.md says what happens on each side of each size.

Batch sizes, caches and the budgets of a search stay beside their code, since they choose no method.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import InvalidInputError


@dataclasses.dataclass(slots=True)
class Sizes:
    """Each is the size up to which one method is used."""

    # State-space systems and meshes
    dense_states: int = 2000
    unreduced_filter_states: int = 59
    quick_filter_states: int = 299
    followed_inputs: int = 24
    coupled_gramian_states: int = 40
    structure_modes: int = 1000
    simulated_states: int = 600
    step_control_nodes: int = 5000

    # Inversion at full size
    adjoint_readings: int = 4096
    adjoint_entries: int = 170_000_000
    basis_directions: int = 2048
    basis_work: int = 1_200_000_000
    adjoint_sweep_work: int = 5_000_000_000
    prior_spectrum_unknowns: int = 2500
    followed_sites: int = 400
    checked_work: int = 300_000_000
    chain_width: int = 8
    dissection_fill: int = 1500

    # Gaussian fields
    dense_field_sites: int = 2000
    latent_field_sites: int = 500
    whole_kernel_sites: int = 3000
    whole_kernel_entries: int = 1 << 25
    exact_step_entries: int = 1 << 27
    landmark_pool: int = 2400
    landmarks: int = 1000
    sketch_directions: int = 320
    validated_sites: int = 1500
    gram_snapshots: int = 1500
    searched_fold_sites: int = 500

    # The two forms of a criterion with a prior
    matrix_form_unknowns: int = 60
    covariance_form_entries: int = 1 << 27
    matrix_relaxation_unknowns: int = 400
    untruncated_readings: int = 40
    tabulated_readings: int = 2000
    fresh_innovation_work: int = 30_000_000

    # Exact shortcuts
    batched_riccati_states: int = 49
    uncut_riccati_states: int = 20
    cheap_riccati_states: int = 60
    exact_hessian_work: int = 20_000_000
    unbracketed_filter_entries: int = 100_000
    uncompiled_entries: int = 1_000_000
    uneliminated_candidates: int = 1000
    direct_hessian_unknowns: int = 100
    sieve_unknowns: int = 100
    direct_svd_side: int = 2500
    whole_subdeterminant_sites: int = 400
    all_sites_readings: int = 2000

    # Searches
    enumerated_designs: int = 64
    enumerated_entries: int = 400_000
    uncompiled_nodes: int = 200
    listed_pairs: int = 200_000


SIZES = Sizes()


@contextmanager
def method_sizes(**sizes: int) -> Iterator[None]:
    """Change, within a ``with`` block, the sizes at which one method takes over from another.

    This is for tests. It holds for all threads of this process, and not for a study's workers.
    Make systems and problems inside the block, since they keep what they have computed.

    Args:
        sizes: New values, by the names in the manual's page on sizes.

    Examples:
        A sparse system of three states is solved as one of a million would be.

        >>> import optisense as osn
        >>> from scipy import sparse
        >>> with osn.testing.method_sizes(dense_states=0):
        ...     system = osn.LTISystem(sparse.diags([-1.0, -2.0, -3.0]))
        ...     design = osn.select(system, 1, criterion=osn.InformationGain(), prior=1)
        >>> design.indices, round(design.value, 4)
        (array([0]), -0.2027)
    """
    before = dataclasses.asdict(SIZES)
    if unknown := sorted(sizes.keys() - before.keys()):
        raise InvalidInputError(f"{unknown[0]} is not a size; use one of {', '.join(before)}")
    try:
        for name, size in sizes.items():
            setattr(SIZES, name, size)
        yield
    finally:
        for name in sizes:
            setattr(SIZES, name, before[name])
