import numpy as np
import pytest
import xarray
from helpers import FORMULAS, brute_force, criteria, gramian, named, seeds, stable
from hypothesis import given, settings
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are

import optisense as osn

FLOW = np.random.default_rng(0).normal(size=(20, 4, 5, 2)).cumsum(axis=0)
FLOW[:, 0, 1] = np.nan
ROM = osn.PODROM(FLOW, 3, component_dim=-1)
PAIRS = osn.Regression(np.arange(12.0).reshape(2, 2, 3))


@settings(max_examples=25)
@given(seeds, criteria)
def test_grouped_rows_agree_with_enumeration(seed, criterion):
    rng = np.random.default_rng(seed)
    A, C, variance = stable(rng, 3), rng.normal(size=(6, 2, 3)), rng.uniform(0.5, 2, (6, 2))
    white, rows = C / np.sqrt(variance)[..., None], C.reshape(12, 3)
    for system, matrices in (
        (osn.LTISystem(A, rows, dt=1), np.array([gramian(A, c) for c in white])),
        (osn.Regression(rows), white.transpose(0, 2, 1) @ white),
        (osn.Regression(C), white.transpose(0, 2, 1) @ white),
    ):
        design = osn.select(
            system, 3, sensors=osn.VectorSensors(None, variance, components=2), criterion=criterion
        )
        assert_allclose(design.information, matrices[design.indices].sum(axis=0), atol=1e-9)
        assert design.value == pytest.approx(brute_force(criterion, matrices, 3))


@pytest.mark.parametrize("criterion", [osn.DOptimality(), osn.AOptimality()], ids=named)
def test_greedy_is_exact_among_many_sites(criterion):
    system = osn.RandomLTI(4, 900)
    problem = osn.Problem(system, osn.VectorSensors(components=3), criterion, 3)
    matrices, chosen = np.array([gramian(system.A, c) for c in system.C.reshape(300, 3, 4)]), []
    for _ in range(3):
        values = {
            i: FORMULAS[criterion.name](matrices[[*chosen, i]].sum(axis=0))
            for i in range(300)
            if i not in chosen
        }
        chosen.append(min(values, key=values.get))
    assert osn.Greedy().select(problem).indices.tolist() == chosen
    assert osn.Newton().select(problem).bound <= problem.evaluate(chosen).value + 1e-9


def test_the_kalman_trace_agrees_with_scipy():
    rng = np.random.default_rng(0)
    A, C = stable(rng, 3, False), rng.normal(size=(8, 3))
    system, sensors = (
        osn.LTISystem(A, C, positions=np.arange(8)),
        osn.VectorSensors(None, [1, 3], components=2),
    )
    design = osn.Problem(system, sensors, osn.KalmanTrace()).evaluate([0, 3])
    P = solve_continuous_are(A.T, C[[0, 1, 6, 7]].T, np.eye(3), np.diag([1.0, 3, 1, 3]))
    assert design.value == pytest.approx(np.trace(P)) and design.positions.ravel().tolist() == [
        0.5,
        6.5,
    ]


def test_every_form_of_a_vector_field_gives_the_same_model():
    flat, layout = osn.PODROM(FLOW.reshape(20, -1), 3), [0, 7, 19]
    expected = gramian(flat.A, flat.C.reshape(19, 2, 3)[[0, 6, 18]].reshape(6, 3))
    labelled = xarray.DataArray(FLOW, dims=("time", "y", "x", "c"))
    dataset = xarray.Dataset(
        {"u": labelled[..., 0], "v": labelled[..., 1].transpose("x", "time", "y")}
    )
    for rom, sensors in (
        (ROM, osn.VectorSensors()),
        (ROM, osn.PointSensors()),
        (
            osn.PODROM(FLOW.transpose(0, 3, 1, 2), 3, component_dim=1),
            osn.VectorSensors(components=2),
        ),
        (osn.PODROM(labelled.transpose("c", ...), 3, component_dim="c"), osn.VectorSensors()),
        (osn.PODROM(dataset, 3), osn.VectorSensors()),
    ):
        design = osn.Problem(rom, sensors).evaluate(layout)
        assert_allclose(design.information, expected)
        assert (
            design.positions.tolist() == [[0, 0], [1, 2], [3, 4]]
            and 1 not in design.problem.candidates
        )
    assert_allclose(
        osn.Problem(flat, osn.VectorSensors(components=2)).evaluate(layout).information, expected
    )
    at_points = osn.Problem(ROM, osn.VectorSensors(design.positions)).evaluate(range(3))
    assert_allclose(at_points.information, expected)
    reduced = osn.Problem(ROM.reduced(3), osn.VectorSensors(None, [1, 2]), osn.KalmanTrace())
    assert reduced.evaluate(layout).value == pytest.approx(
        reduced.replace(system=ROM).evaluate(layout).value
    )


def test_noise_by_site_component_or_grade():
    site, component, rows = np.arange(1.0, 21).reshape(4, 5), np.array([2.0, 5.0]), ROM.C[12:14]
    for given_, variance in (
        (site, [8, 8]),
        (component, [2, 5]),
        (site[..., None] * component, [16, 40]),
    ):
        design = osn.Problem(ROM, osn.VectorSensors(noise_variance=given_)).evaluate([7])
        assert_allclose(design.information, gramian(ROM.A, rows / np.sqrt(variance)[:, None]))
    graded = osn.Problem(ROM, osn.VectorSensors(grades={"rough": (component, 1), "fine": (0.1, 4)}))
    assert_allclose(
        graded.evaluate([7], grades="rough").information,
        gramian(ROM.A, rows / np.sqrt(component)[:, None]),
    )
    fewest = osn.fewest_sensors(graded, graded.evaluate([0, 7], grades=["fine", "rough"]), budget=5)
    assert fewest.price <= 5 and len(fewest.indices) <= 2


def test_a_vector_field_is_simulated_and_drawn_in_space():
    design = osn.select(
        ROM, 2, sensors=osn.VectorSensors(None, [1, 4]), criterion=osn.KalmanTrace()
    )
    run = osn.simulate(design, 200, runs=20, initial=FLOW[0])
    assert abs(run.mean_squared_error - design.value) < 4 * run.standard_error
    assert_allclose(np.nansum((run.states - run.estimates) ** 2, axis=2), run.errors**2)
    assert np.isnan(run.states.reshape(-1, 4, 5, 2)[:, 0, 1]).all()
    assert run.plot().axes and design.plot().name == "rectilinear"
    pyplot.close("all")


def test_a_site_that_lacks_a_component_is_reported():
    flow = FLOW.copy()
    flow[:, 3, 4, 0] = np.nan
    with pytest.warns(UserWarning, match="1 of 19 cells never have a value for some component"):
        assert 19 not in osn.Problem(osn.PODROM(flow, 3, component_dim=-1)).candidates


def fields(**variables):
    return osn.PODROM(xarray.Dataset(variables), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: osn.Problem(osn.RandomLTI(3, 7), osn.VectorSensors()), "have one component"),
        (
            lambda: osn.Problem(osn.RandomLTI(3, 7), osn.VectorSensors(components=2)),
            "does not divide the 7 rows",
        ),
        (lambda: osn.Problem(ROM, osn.VectorSensors(components=3)), "has 2; leave it out"),
        (lambda: osn.Problem(ROM, osn.VectorSensors(None, [1, 2, 3])), r"shaped \(19, 2\)"),
        (
            lambda: osn.Problem(PAIRS, osn.VectorSensors(None, [1, 2])),
            "for the sites or for the components",
        ),
        (lambda: osn.PODROM(FLOW, 3, component_dim=0), "other than time"),
        (lambda: osn.PODROM(FLOW, 3, component_dim="c"), "component_dim of a plain array"),
        (
            lambda: fields(u=(("time", "x"), np.eye(3)), v=(("time", "y"), np.eye(3))),
            "several fields",
        ),
        (
            lambda: fields(**{name: (("time", "x"), np.eye(3), {"units": name}) for name in "Km"}),
            "different units",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(osn.InvalidInputError, match=message):
        call()
