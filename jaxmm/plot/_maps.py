"""Fits as points in a plane."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxmm._data.labels import as_text, is_default
from jaxmm.models import HomogeneityFit, ParafacFit, UnfoldingFit
from jaxmm.plot._canvas import Labelled, label, require, titled

_CROWDED = 100  # points, beyond which they are drawn faintly
_MARGIN = 0.12  # of the axes, as room for labels
_JOINT = (HomogeneityFit, UnfoldingFit)  # these place rows and columns in one space


def biplot(
    fit: Any,
    *,
    rows: Sequence[Any] | None = None,
    columns: Sequence[Any] | None = None,
    dims: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Plot a fit's ``scores`` as points and its ``loadings`` as arrows. The labels default to the data's.

    In each dimension the two are scaled to the same spread, which keeps their inner products. The axes give the
    percentage of variance explained, if the fit has one. Up to 30 outermost rows are labelled where there is room.

    A factor analysis without scores has arrows alone, and PARAFAC shows its first two modes. Homogeneity analysis and
    unfolding give their joint plots, with a point for each category or column.
    """
    is_suited = hasattr(fit, "loadings") or isinstance(fit, (*_JOINT, ParafacFit))
    require(fit, is_suited, "biplot", "a fit with loadings, or one of parafac, homogeneity or unfolding")
    if isinstance(fit, _JOINT):
        return _joint(fit, rows, columns, dims, ax)
    scores, loadings = fit.factors[:2] if isinstance(fit, ParafacFit) else (getattr(fit, "scores", None), fit.loadings)
    arrows = _plane(loadings, dims)
    points = np.empty((0, 2)) if scores is None else _plane(scores, dims)
    if scores is not None:
        spreads = np.sqrt(np.mean(points**2, axis=0)), np.sqrt(np.mean(arrows**2, axis=0))
        balance = np.sqrt(np.divide(*spreads, out=np.ones(2), where=(spreads[0] > 0) & (spreads[1] > 0)))
        points = points / balance
        arrows = arrows * balance
    ax = _plane_axes(fit, dims, ax)
    _draw(ax, points, "C0")
    ax.quiver(*(0 * arrows.T), *arrows.T, angles="xy", scale_units="xy", scale=1, width=0.003, color="C3", zorder=3)
    ax.update_datalim([*arrows, (0, 0)])
    rows = _own(fit, "rows", len(points)) if rows is None and scores is not None else rows
    columns = _own(fit, "rows" if scores is None else "columns", len(arrows)) if columns is None else columns
    label(ax, Labelled(points, rows, "C0"), Labelled(arrows, columns, "C3"))
    return ax


def configuration(
    fit: Any, *, labels: Sequence[Any] | None = None, dims: tuple[int, int] = (0, 1), ax: Axes | None = None
) -> Axes:
    """Plot a fit's ``embedding``, or else its ``scores``, on equal scales. The labels default to the data's.

    Homogeneity analysis and unfolding give their joint plots, in which the ``labels`` are those of the rows.
    """
    is_suited = hasattr(fit, "embedding") or hasattr(fit, "scores") or isinstance(fit, _JOINT)
    require(fit, is_suited, "configuration", "a fit with an embedding or scores, or an unfolding")
    if isinstance(fit, _JOINT):
        return _joint(fit, labels, None, dims, ax)
    points = _plane(fit.embedding if hasattr(fit, "embedding") else fit.scores, dims)
    ax = _plane_axes(fit, dims, ax)
    _draw(ax, points, "C0")
    label(ax, Labelled(points, _own(fit, "rows", len(points)) if labels is None else labels, "k"))
    return ax


def _joint(fit: HomogeneityFit | UnfoldingFit, rows: Any, columns: Any, dims: tuple[int, int], ax: Axes | None) -> Axes:
    if isinstance(fit, UnfoldingFit):
        points, others = _plane(fit.rows, dims), _plane(fit.columns, dims)
        names = _own(fit, "columns", len(others))
    else:
        points, others = _plane(fit.scores, dims), _plane(np.concatenate(fit.quantifications), dims)
        variables = zip(fit.names, fit.categories, strict=True)
        names = [f"{as_text(name)}: {as_text(own)}" for name, categories in variables for own in np.asarray(categories)]
    ax = _plane_axes(fit, dims, ax)
    _draw(ax, points, "C0")
    ax.plot(*others.T, "^", ms=5, color="C3")
    rows = _own(fit, "rows", len(points)) if rows is None else rows
    label(ax, Labelled(points, rows, "C0"), Labelled(others, names if columns is None else columns, "C3"))
    return ax


def _plane(points: Any, dims: tuple[int, int]) -> np.ndarray:
    points = np.asarray(points)
    if np.iscomplexobj(points):
        raise ValueError("the fit is complex, so its points lie in no plane")
    if points.ndim != 2 or max(dims) >= points.shape[1]:
        raise ValueError(f"dims is {dims}, but the fit has points of shape {points.shape}")
    return points[:, list(dims)]


def _plane_axes(fit: Any, dims: tuple[int, int], ax: Axes | None) -> Axes:
    shares = getattr(fit, "explained_variance_ratio", None)
    noun = getattr(fit, "_component", "component")
    ax = titled(ax, *(f"{noun} {k + 1}" + ("" if shares is None else f" ({shares[k]:.1%})") for k in dims))
    ax.set_aspect("equal", "datalim")
    ax.margins(_MARGIN)
    return ax


def _draw(ax: Axes, points: np.ndarray, color: str) -> None:
    ax.plot(*points.T, "o", ms=4, mew=0, color=color, alpha=0.4 if len(points) > _CROWDED else 1)


def _own(fit: Any, axis: str, length: int) -> Any:
    """Return the fit's labels, unless they are only the positions."""
    labels = fit._labels_of(axis, length) if hasattr(fit, "_labels_of") else None
    return None if labels is None or is_default(labels) else labels
