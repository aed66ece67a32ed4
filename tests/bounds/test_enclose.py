"""No value leaves its enclosure, and the enclosures are not idle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy import special
from numpy.testing import assert_allclose

from jaxmm import bounds
from jaxmm._intervals import rules

RNG = np.random.default_rng(0)
MATRIX = np.array([[1.0, -2.0, 0.5], [0.0, 3.0, -1.0], [-0.25, 1.0, 2.0]])

UNARY = {
    name: getattr(jnp, name)
    for name in """abs negative square exp expm1 log log1p sqrt cbrt sin cos tan arcsin arccos arctan sinh cosh
    tanh arcsinh arccosh arctanh floor sign cumsum sort flip""".split()  # noqa: SIM905
} | {
    "cube": lambda x: x**3,
    "inverse square": lambda x: x**-2,
    "power": lambda x: x**1.5,
    "whole power": lambda x: x**2.0,
    "sigmoid": jax.nn.sigmoid,
    "softplus": jax.nn.softplus,
    "log_sigmoid": jax.nn.log_sigmoid,
    "relu": jax.nn.relu,
    "softmax": jax.nn.softmax,
    "log_softmax": jax.nn.log_softmax,
    "logsumexp": lambda x: special.logsumexp(x * MATRIX, axis=1),
    "erf": special.erf,
    "erfc": special.erfc,
    "ndtr": special.ndtr,
    "log_ndtr": special.log_ndtr,
    "gammaln": special.gammaln,
    "matrix": lambda x: MATRIX.astype(x.dtype) @ x,
    "gather": lambda x: x[np.array([2, 0, 0])],
    "scatter": lambda x: x.at[1].add(x[0]),
    "max": lambda x: x - x.max(),
    "prod": lambda x: x * x.prod(),
    "nan_to_num": lambda x: jnp.nan_to_num(jnp.sqrt(x), nan=-7),
}
BINARY = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "pow": jnp.power,
    "maximum": jnp.maximum,
    "logaddexp": jnp.logaddexp,
    "where": lambda a, b: jnp.where((a > b) & (a != 0), a, -b),
    "dot": lambda a, b: jnp.outer(a, b) @ a,
}
# Each operation takes the latest result and, if it is binary, an earlier one.
EXPRESSIONS = st.lists(st.tuples(st.sampled_from(sorted(UNARY | BINARY)), st.integers(0, 5)), min_size=3, max_size=6)


def value(expression, x):
    results = [x]
    for name, other in expression:
        results.append(
            UNARY[name](results[-1]) if name in UNARY else BINARY[name](results[-1], results[other % len(results)])
        )
    return jnp.stack(results)


def assert_encloses(fn, dtype=np.float64, boxes=200):
    """Try boxes from points to wide ones, at their corners and inside; return the bounds and the values."""
    middles = RNG.standard_normal((boxes, 3)) * RNG.choice([0.3, 1, 8], (boxes, 1)) + RNG.choice([0, 2], (boxes, 1))
    radii = RNG.random((boxes, 3)) * RNG.choice([0, 1e-13, 1e-6, 0.1, 3], (boxes, 1))
    lower, upper = (middles - radii).astype(dtype), (middles + radii).astype(dtype)
    shares = np.clip(RNG.uniform(-0.5, 1.5, (boxes, 40, 3)), 0, 1)
    points = np.clip((lower[:, None] + shares * (upper - lower)[:, None]).astype(dtype), lower[:, None], upper[:, None])
    low, high = map(np.asarray, jax.jit(jax.vmap(lambda a, b: bounds.enclose(fn, a, b)))(lower, upper))
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(fn)))(points))
    assert not np.isnan([low, high]).any()
    assert not np.any(np.isfinite(values) & ((values < low[:, None]) | (values > high[:, None])))
    return low, high, values


@pytest.mark.portable
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.thorough)])
def test_each_operation_is_enclosed_and_a_point_tightly(dtype):
    def everything(x):
        return jnp.stack([fn(x) for fn in UNARY.values()] + [fn(x, x[::-1] - 1) for fn in BINARY.values()])

    low, high, values = assert_encloses(everything, dtype, boxes=1000)
    with np.errstate(invalid="ignore"):
        is_tight = high - low <= 1e4 * np.finfo(dtype).eps * (1 + np.abs(values[:, 0]))
    assert is_tight.any(axis=(0, 2)).all()


@pytest.mark.thorough
@settings(max_examples=40)
@given(EXPRESSIONS)
def test_random_expressions_stay_within_their_enclosures(expression):
    assert_encloses(lambda x: value(expression, x))


@pytest.mark.portable
def test_a_gradient_and_a_hessian_are_enclosed():
    def f(x):
        z = MATRIX @ x
        return special.logsumexp(z) + jnp.sum(
            jax.nn.softplus(z) * jnp.tanh(x) + special.gammaln(1 + x**2) + special.erf(x)
        )

    low, high, _ = assert_encloses(lambda x: jnp.vstack([jax.grad(f)(x), jax.hessian(f)(x)]))
    assert np.median(high - low) < 1e-2


@pytest.mark.portable
@pytest.mark.parametrize("fn", [special.logsumexp, jax.nn.softplus, special.log_ndtr, special.ndtr, lambda x: x @ x])
def test_a_monotone_function_of_several_operations_gets_its_exact_range(fn):
    lower, upper = jnp.array([0.0, 1.0, 2.0]), jnp.array([3.0, 4.0, 4.0])
    assert_allclose(bounds.enclose(fn, lower, upper), (fn(lower), fn(upper)), atol=1e-11)


def test_a_box_and_a_result_may_be_pytrees():
    low, high = bounds.enclose(lambda p: {"sum": p["a"] + p["b"].sum()}, {"a": 0, "b": [1, 2]}, {"a": 1, "b": 3})
    assert_allclose([low["sum"], high["sum"]], [3, 7])


def test_an_unknown_primitive_is_named_and_can_be_registered(monkeypatch):
    monkeypatch.setattr(rules, "REGISTERED", {})
    with pytest.raises(NotImplementedError, match="primitive 'bessel_i0e'"):
        bounds.enclose(special.i0e, 1.0, 2.0)
    bounds.register(jax.lax.bessel_i0e_p, lambda x: (special.i0e(x[1]), special.i0e(x[0])))
    assert_allclose(bounds.enclose(special.i0e, 1.0, 2.0), special.i0e(jnp.array([2.0, 1.0])))


def test_a_box_that_is_inside_out_is_refused():
    with pytest.raises(ValueError, match=r"lower\[1\] is 3 and upper\[1\] is 2"):
        bounds.enclose(jnp.exp, [0, 3], [1, 2])


def test_the_coefficient_of_exp_is_the_sharp_one_and_not_lagranges():
    sharp = [(np.exp(x) - np.exp(0.5) * (0.5 + x)) / 0.25 for x in (0, 1)]
    assert_allclose(bounds.remainder(jnp.exp, 0.5, 0.0, 1.0), sharp)
    assert round(sharp[1], 4) == 0.9808


@pytest.mark.parametrize(
    "fn",
    [
        jax.nn.softplus,
        *(
            pytest.param(fn, marks=pytest.mark.thorough)
            for fn in (
                special.log_ndtr,
                jnp.tanh,
                lambda x: jnp.log1p(x**2),
                lambda x: jnp.sin(x) / (2 + x * x) - jnp.abs(x),
            )
        ),
    ],
)
def test_remainders_hold_on_a_grid(fn):
    at = 4 * RNG.standard_normal(200)
    lower, upper = at - RNG.lognormal(0, 1.5, 200), at + RNG.lognormal(0, 1.5, 200)
    low, high = bounds.remainder(fn, at, lower, upper)
    x = np.linspace(lower, upper, 300)
    errors = fn(x) - fn(at) - jax.vmap(jax.grad(fn))(at) * (x - at)
    assert np.all((errors <= high * (x - at) ** 2 + 1e-9) & (errors >= low * (x - at) ** 2 - 1e-9))
    assert np.isfinite(high).all()
