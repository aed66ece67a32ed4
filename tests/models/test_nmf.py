"""Non-negative factorization with sparse tables and penalties, and its estimator."""

import pickle

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from scipy.special import xlogy
from sklearn import decomposition

import jaxmm
from jaxmm import DataWarning, models
from jaxmm.estimators import NMF
from tests.problems import assert_descends

pytestmark = pytest.mark.thorough

RNG = np.random.default_rng(0)
N, M = 40, 24
COUNTS = RNG.poisson(RNG.gamma(0.6, 1.5, (N, 2)) @ RNG.gamma(0.6, 1.5, (2, M))).astype(float)
SHUFFLED = RNG.permutation(np.count_nonzero(COUNTS))
ROWS, COLUMNS = (lines[SHUFFLED] for lines in np.nonzero(COUNTS))
TABLE = sparse.coo_array((COUNTS[ROWS, COLUMNS], (ROWS, COLUMNS)), shape=(N, M))
PEERS = {"squared": {}, "poisson": {"solver": "mu", "beta_loss": "kullback-leibler"}}


def exhaustive(*values):
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def strengths(l1_ratio, alpha_w=0.02, alpha_h=0.01):
    """Those that match scikit-learn's."""
    sizes = np.array([M * alpha_w, N * alpha_h])
    return {"l1": 2 * l1_ratio * sizes, "l2": (1 - l1_ratio) * sizes}


def objective(scores, loadings, loss, l1, l2):
    fitted = scores @ loadings.T
    terms = 2 * (xlogy(COUNTS, COUNTS) - xlogy(COUNTS, fitted) - COUNTS + fitted)
    misfit = np.sum((COUNTS - fitted) ** 2 if loss == "squared" else terms)
    return misfit + sum(l1[k] * np.sum(own) + l2[k] * np.sum(own**2) for k, own in enumerate((scores, loadings)))


@pytest.mark.parametrize(
    ("loss", "is_sparse"),
    [
        ("squared", True),
        ("poisson", True),
        exhaustive("squared", False),
        exhaustive("poisson", False),
    ],
)
def test_penalized_fits_reach_scikit_learns_objective(loss, is_sparse):
    given = {"x": TABLE, "absent_weight": 1} if is_sparse else {"x": COUNTS}
    for l1_ratio in (0, 0.5, 1):
        penalty = strengths(l1_ratio)
        fit = models.nmf(**given, rank=2, loss=loss, **penalty)
        settings = {"alpha_W": 0.02, "alpha_H": 0.01, "l1_ratio": l1_ratio, "tol": 1e-12, "max_iter": 10**5}
        peer = decomposition.NMF(2, random_state=0, **settings, **PEERS[loss])
        theirs = objective(peer.fit_transform(COUNTS), peer.components_.T, loss, **penalty)
        scores, loadings = np.asarray(fit.scores), np.asarray(fit.loadings)
        assert fit.converged and fit._observations() == N * M
        assert_allclose(fit.loss, objective(scores, loadings, loss, **penalty), rtol=1e-10)
        # Multiplicative steps creep, and scikit-learn stops them by the deviance alone.
        assert theirs * (1 - (1e-8 if loss == "squared" else 1e-3)) <= fit.loss <= theirs * (1 + 1e-8)
        whole = scores @ loadings.T
        assert_allclose(fit.fitted, whole[ROWS, COLUMNS] if is_sparse else whole, atol=1e-12)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:.*fewer than 2 observed cells")
@pytest.mark.parametrize("loss", PEERS)
@pytest.mark.parametrize("absent_weight", [1, 0.3, 0])
def test_a_sparse_table_has_the_fit_of_its_dense_form(loss, absent_weight):
    table, x, weights, own = TABLE, COUNTS, None, None
    if absent_weight != 1:  # with weights for the stored cells, and a gap among them
        own = np.random.default_rng(1).uniform(0.5, 2, TABLE.nnz)
        table, x, weights = TABLE.copy(), COUNTS.copy(), np.full((N, M), float(absent_weight))
        weights[ROWS, COLUMNS] = own
        table.data[0] = x[ROWS[0], COLUMNS[0]] = np.nan
    ridge = {"l2": 0.5} if absent_weight == 0 else {}
    fit = models.nmf(table, own, rank=2, loss=loss, absent_weight=absent_weight, history=True, **ridge)
    dense = models.nmf(x, weights, rank=2, loss=loss, **ridge)
    assert_descends(fit.solution)
    assert_allclose(fit.loss, dense.loss, rtol=1e-9)
    assert_allclose(fit.fitted, np.asarray(dense.fitted)[ROWS, COLUMNS], atol=1e-4)
    assert_allclose(fit.loadings, dense.loadings, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"absent_weight": None}, "say what its absent cells are"),
        ({"x": COUNTS}, "absent_weight is for sparse input"),
        ({"l1": (1, 2, 3)}, "a number, or a pair"),
        ({"x": TABLE * np.inf}, "is inf; it must be finite"),
        ({"l1": np.array([1.0, -1])}, r"l1\[1\] is -1"),
        ({"l1": np.array([1.0, 0]), "l2": np.array([1.0, 0])}, "only one factor has a penalty"),
        ({"x": -TABLE, "loss": "poisson"}, r"x\[\d+, \d+\] is -\d"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        models.nmf(**{"x": TABLE, "rank": 2, "absent_weight": 1, "l1": np.ones(2), "l2": np.ones(2)} | changes)


def test_a_penalty_that_leaves_nothing_is_reported_and_the_fit_is_stored():
    with pytest.warns(DataWarning, match="every component is 0"):
        fit = models.nmf(TABLE, rank=2, absent_weight=1, l1=np.full(2, 1e4), l2=np.zeros(2))
    assert_allclose(pickle.loads(pickle.dumps(fit)).loss, np.sum(COUNTS**2))


@pytest.mark.exhaustive
def test_the_gradient_in_a_penalty_and_the_cells_is_that_of_finite_differences():
    def size(l2, scale):
        table = BCOO((TABLE.data**scale, np.c_[ROWS, COLUMNS]), shape=(N, M))
        return models.nmf(table, rank=2, l2=l2, absent_weight=1).fitted.sum()

    both = jax.jit(jax.value_and_grad(size, (0, 1)))
    step = 1e-4
    differences = [(both(1 + a, 1 + b)[0] - both(1 - a, 1 - b)[0]) / (2 * step) for a, b in ((step, 0.0), (0.0, step))]
    assert_allclose(both(1.0, 1.0)[1], differences, rtol=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss", PEERS)
def test_a_table_too_large_to_be_dense_in_float32(loss):
    """Its dense form would take 160 GB."""
    table = sparse.coo_array((np.float32(TABLE.data), (5000 * ROWS, 8000 * COLUMNS)), shape=(200_000, 200_000))
    with jax.enable_x64(False):
        fit = models.nmf(table, rank=2, loss=loss, absent_weight=1)
    assert fit.converged and fit.scores.dtype == np.float32
    assert_allclose(float(fit.loss), models.nmf(COUNTS, rank=2, loss=loss).loss, rtol=1e-4)


def test_transform_is_penalized_non_negative_least_squares():
    l1, l2 = np.array([1.0, 2]), np.array([0.5, 3])
    model = NMF(l1=l1, l2=l2, absent_weight=1)
    scores = model.fit_transform(TABLE)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.transform(TABLE), scores, atol=1e-5)
    root = np.linalg.cholesky(model.components_ @ model.components_.T + l2[0] * np.eye(2))
    sides = np.linalg.solve(root, model.components_ @ (3 * COUNTS.T) - l1[0] / 2)
    assert_allclose(model.transform(3 * TABLE), [nnls(root.T, side)[0] for side in sides.T], atol=1e-6)
    assert_allclose(model.inverse_transform(scores), scores @ model.components_)
    with pytest.raises(ValueError, match="X has 23 features, but NMF is expecting 24"):
        model.transform(TABLE.tocsr()[:, 1:])


@pytest.mark.exhaustive
def test_new_rows_are_matched_by_label_and_unseen_words_do_not_count():
    words = np.array([f"word {j:02}" for j in range(M + 1)])
    rows, columns = np.append(ROWS, 0), words[np.append(COLUMNS, M)]
    model = NMF(loss="poisson", absent_weight=1)
    scores = model.fit_transform(jaxmm.sparse_table(rows, columns, np.append(TABLE.data, 0)))
    assert not model.components_[:, -1].any()
    new = (rows == 0) | (rows == 1)
    found = model.transform(jaxmm.sparse_table(rows[new], columns[new], np.append(TABLE.data, 7)[new]))
    assert_allclose(found, scores[:2], atol=1e-4)
