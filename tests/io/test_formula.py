import inspect
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optisense import InvalidInputError
from optisense.io.formula import Formula

X, T, THETA = np.random.default_rng(0).random((2, 9)), 0.3, np.array([0.5, 2.0])


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("theta[0] + theta[1]*x[0]", lambda x, theta: theta[0] + theta[1] * x[0]),
        (" 20*exp(-50*(x - t)**2)\n + y", lambda x, t: 20 * np.exp(-50 * (x[0] - t) ** 2) + x[1]),
        ("-2**2 + 2**-1 + 7 % 4 * sin(pi*t)", lambda t: -3.5 + 3 * np.sin(np.pi * t)),
        (
            "(x < 0.5) - (0.2 < y <= 0.7)",
            lambda x: 1.0 * (x[0] < 0.5) - ((x[1] > 0.2) & (x[1] <= 0.7)),
        ),
        (
            "max(x, y) if not x > 0.5 or t > 1 else 3",
            lambda x, t: np.where(x[0] <= 0.5, x.max(axis=0), 3),
        ),
        ("[1 - y**2, 0]", lambda x: [1 - x[1] ** 2, 0 * x[0]]),
        ("1/4", lambda: 0.25),
    ],
)
def test_a_pickled_formula_has_the_values_and_signature_of_its_function(text, function):
    formula = pickle.loads(pickle.dumps(Formula(text)))
    assert inspect.signature(formula) == inspect.signature(function)
    values = {
        key: {"x": X, "t": T, "theta": THETA}[key] for key in inspect.signature(function).parameters
    }
    np.testing.assert_allclose(formula(**values), function(**values))
    np.testing.assert_allclose(formula(*values.values()), function(**values))


def test_a_test_gives_a_mask():
    mask = Formula("x < 0.5 and y > 0.2", ("x",), test=True)(X)
    assert mask.dtype == bool and mask.tolist() == [a < 0.5 and b > 0.2 for a, b in X.T]
    with pytest.raises(InvalidInputError, match="is no test"):
        Formula("x + 1", ("x",), test=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown"),
        ("x.__class__", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[i for i in x]", "not allowed"),
        ("'a' * 9", "not allowed"),
        ("sin(x, out=x)", "not allowed"),
        ("sin(x, y)", "takes 1"),
        ("1 << 99", "not allowed"),
        ("9**9**9**9 * x", "too large"),
        ("1" + "0" * 400, "too large"),
        ("x / 2 + 1/0", "no real number"),
        ("-" * 200 + "x", "nested"),
        ("-" * 4900 + "x", "nested"),
        ("(" * 900 + "x" + ")" * 900, "nested"),
        ("x+" * 3000 + "x", "longer"),
        ("x^2", r"\*\*"),
        ("epx(x)", "did you mean 'exp'"),
        ("theta", r"theta\[0\]"),
        ("theta[t]", "unknown"),
        ("1 # first\n+ x", "comments"),
        ("", "cannot be parsed"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_outside_the_whitelist_is_refused(text, message):
    with pytest.raises(InvalidInputError, match=message):
        Formula(text)


def test_an_entry_past_the_end_is_named():
    with pytest.raises(InvalidInputError, match=r"uses theta\[2\], but theta ends at theta\[1\]"):
        Formula("theta[2]")(THETA)


@given(
    st.lists(
        st.sampled_from([*"xyt92.+-*/()[],<\0", "**", "theta", "exp", " if ", " else ", "not "]),
        max_size=9,
    )
)
def test_any_text_gives_numbers_or_our_error(words):
    try:
        value = Formula("".join(words), complete=True)(X, T, THETA)
    except InvalidInputError as error:
        assert str(error).startswith("the formula")
    else:
        assert np.asarray(value).dtype == float
