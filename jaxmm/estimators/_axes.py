"""Principal axes under weights for the rows."""

import numpy as np

_SVD_UP_TO = 200  # rows or columns


def principal_axes(scores: np.ndarray, loadings: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return scores that are orthonormal under the ``rows``' weights, singular values, and orthonormal loadings."""
    basis, triangle = np.linalg.qr(loadings)
    scores = scores @ triangle.T
    _, values, turn = np.linalg.svd(np.sqrt(rows)[:, None] * scores, full_matrices=False)
    turn = turn.T * np.sign((basis @ turn.T)[np.abs(basis @ turn.T).argmax(axis=0), np.arange(len(turn))])
    return scores @ turn / np.where(values > 0, values, 1), values, basis @ turn


def exact_scores(X: np.ndarray, rows: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the principal components of a complete table, where one SVD is cheaper than the steps that it saves."""
    if min(X.shape) > _SVD_UP_TO or np.isnan(X).any() or rank > min(X.shape):
        return None
    loadings = np.linalg.svd(np.sqrt(rows)[:, None] * X, full_matrices=False)[2][:rank].T
    return X @ loadings, loadings
