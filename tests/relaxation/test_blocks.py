import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmm
from tests.problems import assert_descends

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((15, 5)), RNG.standard_normal(15)
BEST = np.linalg.lstsq(A, B)[0]


def loss(x):
    return jnp.sum((A @ x - B) ** 2)


def by_key(p):
    return loss(jnp.concatenate([p["c"], p["a"], p["b"][None]]))


def point(x):
    return {"c": x[:2], "a": x[2:4], "b": x[4]}


@pytest.mark.parametrize("order", ["cyclic", "back_and_forth", "greedy", "random"])
def test_every_order_and_kind_of_rule(order):
    def exact(p):
        return np.linalg.pinv(A[:, :2]) @ (B - A[:, 2:4] @ p["a"] - A[:, 4] * p["b"])

    inner = jaxmm.majorizers.quadratic(lambda b, p: by_key({**p, "b": b}), 3 * A[:, 4] @ A[:, 4])
    key = jax.random.key(0) if order == "random" else None
    mixed = jaxmm.blocks(by_key, {"c": exact, "a": "newton", "b": inner}, order=order, key=key)
    solution = jaxmm.solve(mixed, point(np.zeros(5)), history=True)
    assert_descends(solution)
    assert_allclose(np.hstack([solution.x[k] for k in "cab"]), BEST, atol=1e-6)
    single = jaxmm.coordinates(
        loss, lambda x, i: x[i] - jax.grad(loss)(x)[i] / (2 * jnp.sum(A**2, axis=0)[i]), order=order, key=key
    )
    assert_allclose(jaxmm.solve(single, np.zeros(5)).x, BEST, atol=1e-6)


def test_the_hessian_gives_the_jacobian_of_the_sweep():
    expected = jaxmm.jacobian(jaxmm.blocks(by_key, {"c": None, "a": "newton", "b": None}), point(BEST))
    for form in ("lu", "product"):
        assert_allclose(jaxmm.block_jacobian(by_key, point(BEST), blocks="cab", form=form), expected, atol=1e-10)
    rate = jaxmm.block_rate(loss, BEST, blocks=[[0, 1], [2, 3], [4]])
    assert_allclose(rate, np.abs(np.linalg.eigvals(expected)).max())


def test_the_program_does_not_grow_with_the_coordinates():
    update = jaxmm.coordinates(lambda x: jnp.sum(jnp.cosh(x))).update
    small, large = (jax.jit(update).lower(np.ones(n)).as_text().count("\n") for n in (5, 5000))
    assert small == large


@pytest.mark.parametrize("closed_form", [False, True])
def test_yates_augmentation_has_the_books_rate(closed_form):
    q = np.linalg.qr(A)[0]
    seen, unseen = q[:12], q[12:]

    def augmented(x, y):
        return jnp.sum((B[:12] - seen @ x) ** 2) + jnp.sum((y - unseen @ x) ** 2)

    steps = (lambda x: unseen @ x, lambda y: B[:12] @ seen + y @ unseen) if closed_form else (np.zeros(3),)
    algorithm = jaxmm.augment(augmented, *steps)
    solution = jaxmm.solve(algorithm, np.zeros(5))
    assert_allclose(solution.x, np.linalg.lstsq(seen, B[:12])[0], atol=1e-6)
    assert_allclose(jaxmm.rate(algorithm, solution), np.linalg.norm(unseen, 2) ** 2)


def test_bad_blocks_are_named():
    with pytest.raises(ValueError, match="no block 'z'"):
        jaxmm.solve(jaxmm.blocks(by_key, {"z": None}), point(BEST))
    with pytest.raises(ValueError, match="reaches outside x"):
        jaxmm.solve(jaxmm.blocks(loss, {0: None}, indices={0: [4, 5]}), BEST)
    with pytest.raises(ValueError, match="needs a key"):
        jaxmm.coordinates(loss, order="random")
    with pytest.raises(ValueError, match="exactly once"):
        jaxmm.block_rate(loss, BEST, blocks=[[0, 1]])
