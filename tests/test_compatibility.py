import inspect

import numpy as np
import pytest
from compatibility import CRITERIA, PAGE, SELECTORS, SENSORS, page, problem_or_reason, systems
from helpers import at_most

import optisense as osn


def test_the_catalogue_has_every_public_class():
    listed = {
        type(part)
        for part in (*systems().values(), *SENSORS.values(), *CRITERIA.values(), *SELECTORS)
    }
    bases = osn.System, osn.SensorModel, osn.Criterion, osn.LayoutCriterion, osn.Selector
    public = [getattr(osn, name) for name in osn.__all__]
    assert {
        cls
        for cls in public
        if inspect.isclass(cls) and issubclass(cls, bases) and cls not in bases
    } <= listed


@pytest.mark.parametrize("sensors", SENSORS)
@pytest.mark.parametrize("system", systems())
def test_every_combination_works_or_is_refused_with_a_reason(system, sensors):
    for criterion in CRITERIA.values():
        problem = problem_or_reason(systems()[system], SENSORS[sensors], criterion)
        if isinstance(problem, str):
            assert len(problem.split()) > 4
            continue
        designs = []
        for selector in SELECTORS:
            if reason := selector.refusal(problem):
                with pytest.raises(osn.InvalidInputError) as caught:
                    selector.select(problem)
                assert reason in str(caught.value) and not isinstance(selector, osn.Auto)
            else:
                designs.append(selector.select(problem))
        best = min(design.value for design in designs)
        assert np.isfinite(best) and not np.isnan([design.value for design in designs]).any()
        assert all(design.bound is None or at_most(design.bound, best, 1e-7) for design in designs)


def test_the_docs_table_is_current():
    assert PAGE.read_text(encoding="utf-8") == page(), "run: python tests/compatibility.py"
