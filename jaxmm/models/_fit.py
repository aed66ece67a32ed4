"""What the results of all models share."""

import dataclasses
import functools
import inspect
import pickle
import sys
from collections import ChainMap
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array

from jaxmm._data.checks import Checks, checked
from jaxmm._data.frames import Labels
from jaxmm._data.inputs import one_of
from jaxmm._data.precision import is_short, narrowed
from jaxmm._runtime import context
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tracing import is_traced
from jaxmm.analysis.diagnosis import Diagnosis, diagnose
from jaxmm.analysis.rates import rate
from jaxmm.analysis.uncertainty import NOT_APPLICABLE, standard_errors
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.batching import batch
from jaxmm.core.solution import Solution, summary
from jaxmm.core.status import explanation
from jaxmm.models._statistics import statistics_of
from jaxmm.models._summary import Summary, figures_of, summarize
from jaxmm.models._tables import USUAL_AXES, FieldAxes, Table, as_frame, as_table, named_axes, parts_of

T = TypeVar("T")

_NO_ARRAYS = ("solution", "algorithm", "args", "row_labels", "column_labels", "names", "categories", "unrotated")
_PYTHON = "{}.{}".format(*sys.version_info)
_NO_STATISTICS = "its model has none, or it was stored by an earlier release and must be fitted again"


def estimate() -> Any:
    """Mark a field for summaries. Unless its algorithm names others, they list a fit's last such field."""
    return dataclasses.field(metadata={"estimate": True})


def _in_full_precision(method: Callable[..., T]) -> Callable[..., T]:
    """Ask the float64 fit that this one was narrowed from, unless the call is traced or is given float32."""

    @functools.wraps(method)
    def wrapper(self: Any, /, *args: Any, **kwargs: Any) -> T:
        original = getattr(self, "_float64", None)
        if original is None or not context.is_outermost() or any(map(is_short, jax.tree.leaves((args, kwargs)))):
            return method(self, *args, **kwargs)
        with jax.enable_x64(True):
            found = method(original, *args, **kwargs)
        return narrowed(found)

    return wrapper


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, estimate))
def result(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree, whose public methods are as precise as its run was."""
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and not name.startswith("_"):
            setattr(cls, name, _in_full_precision(member))
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls))


@result
class Fit:
    """The base of every model's result.

    A fit is a pytree, so ``jax.jit`` and ``jaxmm.batch`` can return one. Invalid input cannot raise an error inside
    them. The status is then ``INVALID_INPUT``, and the estimates are NaN.

    Attributes:
        solution: The ``Solution`` of the run.
        algorithm: The ``Algorithm`` that was run.
        args: Its arguments: ``jaxmm.solve(fit.algorithm, fit.solution, *fit.args)`` resumes the run.
        start_losses: With ``starts``, the loss that each of them reached; else ``None``.
    """

    solution: Solution
    algorithm: Algorithm
    args: tuple[Any, ...]
    # Arrays that predictions and standard errors need besides. A plain dict, so that no pickle names a class for it.
    _kept: Any = dataclasses.field(default=None, kw_only=True)

    # Labels are no part of the pytree, so that nothing is compiled for them.
    _labels: ClassVar[tuple[Labels, Labels]] = (None, None)
    _other_labels: ClassVar[dict[str, np.ndarray]] = {}  # by the name of their axis
    # Nor is the fit that this one was narrowed from, which JAX could not hold with x64 off.
    _float64: ClassVar[Any] = None

    _axes: ClassVar[FieldAxes] = USUAL_AXES  # a subclass lists only what differs
    _component: ClassVar[str] = "component"  # what the model calls one
    _about_errors: ClassVar[str] = ""  # what a summary must say of its standard errors

    def _narrowed(self) -> Self:
        fit = narrowed(self)
        vars(fit).update(_labels=self._labels, _other_labels=self._other_labels, _float64=self)
        return fit

    def _keep_labels(self, labels: Mapping[str, Labels]) -> None:
        others = dict(labels)
        vars(self).update(_labels=(others.pop("rows", None), others.pop("columns", None)), _other_labels=others)

    @property
    def row_labels(self) -> Labels:
        """The labels of the data's rows or objects, or ``None``. They are lost in ``jax.jit`` and ``jaxmm.batch``."""
        return self._labels[0]

    @property
    def column_labels(self) -> Labels:
        """The labels of the columns of the table or the design, or ``None``."""
        return self._labels[1]

    @property
    def loss(self) -> Array:
        """The objective at the returned fit."""
        return self.solution.value

    @property
    def steps(self) -> Array:
        """The number of steps taken."""
        return self.solution.steps

    @property
    def status(self) -> Array:
        """The ``Status`` code of the run."""
        return self.solution.status

    @property
    def converged(self) -> Array:
        """Whether the run converged."""
        return self.solution.converged

    def explain(self) -> str:
        """Describe the status in words. For a batch, count each status and say how to see the cause for one member."""
        return explanation(self.status)

    def rate(self, **options: Any) -> Array:
        """Return ``jaxmm.rate`` of the unaccelerated map at the last iterate; for a batch, of each member."""
        if self.status.ndim:
            return jax.vmap(lambda member: member.rate(**options))(self)
        return rate(self.algorithm, self.solution, *self.args, **options)

    def diagnose(self) -> Diagnosis:
        """Return ``jaxmm.diagnose`` at the last iterate."""
        if self.status.ndim:
            raise ValueError("this is a batch of fits; pick one with jax.tree.map(lambda a: a[i], fit)")
        return diagnose(self.algorithm, self.solution, *self.args)

    @functools.cached_property
    def start_losses(self) -> Array | None:
        return self.solution._start_values

    def standard_errors(self, kind: str = "model") -> dict[str, Any]:
        """Return the standard errors of the estimates, by field name; for a batch, of each member.

        ``kind="model"`` assumes that the model's variances are right; for least squares, up to an estimated factor.
        ``"sandwich"`` assumes only that the observations, or a mixed model's groups, are independent. For a low-rank
        fit it is the kind that agrees with a bootstrap of the rows.

        Standard errors do not apply if the loss has a kink or the fit has not converged, and a ``ValueError`` says so.
        Inside ``jax.jit`` or ``jaxmm.batch``, a fit that has not converged gets NaN instead.
        """
        sandwich = one_of(kind, "kind", ("model", "sandwich")) == "sandwich"
        if statistics_of(self.algorithm).likelihood is None:
            raise ValueError(f"this {type(self).__name__} has no standard errors: {_NO_STATISTICS}")
        if self.status.ndim:
            return batch(_member_errors, (0, None))(self, kind)
        return _standard_errors(self, sandwich=sandwich)

    def summary(self) -> Summary:
        """Return the estimates and their standard errors as tables, with the loss, degrees of freedom, AIC and BIC."""
        if self.status.ndim or is_traced(self.status):
            raise ValueError(
                "a summary is of one fit, made outside jax.jit and jaxmm.batch; from a batch, pick one with "
                "jax.tree.map(lambda a: a[i], fit)"
            )
        statistics = statistics_of(self.algorithm)
        errors = {}
        note = ""
        if statistics.likelihood is not None:
            try:
                errors = self.standard_errors()
                note = self._about_errors
            except ValueError as error:
                note = str(error)
        figures = {}
        if statistics.tally is not None:
            figures = figures_of(*jax.tree.map(float, _tally(self)))
        elif hasattr(self, "degrees_of_freedom"):
            figures = {"degrees_of_freedom": float(self.degrees_of_freedom)}
        if (used := self._observations()) is not None:
            figures = {"observations": int(used), **figures}
        marked = [own.name for own in dataclasses.fields(self) if own.metadata.get("estimate")]
        fields = [*(statistics.estimates or marked[-1:])]
        fields += ["explained_variance_ratio"] * hasattr(type(self), "explained_variance_ratio")
        estimates = {name: self._tables(name, getattr(self, name)) for name in fields}
        errors = {name: self._tables(name, errors[name]) for name in fields if name in errors}
        return summarize(repr(self), estimates, errors, figures, note)

    def _observations(self) -> Any:
        """Return the number of rows, cells or pairs that the fit has used, or ``None`` if that is not known."""
        if statistics_of(self.algorithm).tally is not None:
            return _tally(self).observations
        return self._kept.get("observations") if isinstance(self._kept, dict) else None

    def frame(self, field: str, values: Any = None) -> Any:
        """Return a field as a pandas frame, with the labels of the data.

        A vector becomes one column. Axes beyond the second, the members of a batch and the parts of a tuple become
        levels of the frame's index.

        Args:
            field: The name of the field, such as ``"loadings"``.
            values: An array of the field's shape to label instead, such as the field's standard errors.
        """
        names = self._array_fields()
        own = getattr(self, one_of(field, "field", names))
        if own is None:
            raise ValueError(f"{field} is None in this fit")
        if is_traced((own, values)):
            raise ValueError("a frame holds numbers; make it outside jax.jit, jax.vmap and jaxmm.batch")
        if values is not None:
            values = np.asarray(values) if hasattr(own, "shape") else values
            given, wanted = (jax.tree.map(np.shape, tree) for tree in (values, own))
            if given != wanted:
                raise ValueError(f"values has shape {given}; it must have that of {field}, {wanted}")
        return as_frame(field, self._tables(field, own if values is None else values))

    @classmethod
    def _array_fields(cls) -> list[str]:
        own = [field.name for field in dataclasses.fields(cls) if not field.metadata.get("static")]
        computed = [name for name in dir(cls) if isinstance(getattr(cls, name), property | functools.cached_property)]
        return [name for name in dict.fromkeys(own + computed) if name[0] != "_" and name not in _NO_ARRAYS]

    def _labels_of(self, axis: str, length: int) -> Labels:
        if axis == "components":
            return np.array([f"{self._component} {k + 1}" for k in range(length)], object)
        return {"rows": self.row_labels, "columns": self.column_labels, **self._other_labels}.get(axis)

    def _tables(self, field: str, value: Any) -> dict[Any, Table]:
        """Label each array in a value that has the form of the field."""
        declared = ChainMap(*(vars(cls).get("_axes", {}) for cls in type(self).__mro__)).get(field, "")
        members = np.ndim(self.status)

        def table(key: Any, values: np.ndarray) -> Table:
            shape = values.shape[members:]
            own = declared(key) if callable(declared) else declared if key is None else ""
            labels = list(map(self._labels_of, named_axes(own, len(shape)), shape))
            return as_table(values, labels, members)

        return {key: table(key, np.asarray(part)) for key, part in parts_of(value).items()}

    def __getstate__(self) -> dict[str, Any]:
        """A user's lambda has no name to be pickled by, so cloudpickle stores its code."""
        if self._float64 is not None:  # its arrays must be loaded with x64 on
            return {"_float64": pickle.dumps(self._float64)}
        code = (self.algorithm, self.args)
        if _pickles(code):
            return vars(self)
        import cloudpickle

        return vars(self) | {"algorithm": None, "args": None, "_code": cloudpickle.dumps(code), "_python": _PYTHON}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_float64" in state:
            with jax.enable_x64(True):
                original = pickle.loads(state["_float64"])
            state = vars(original._narrowed())
        vars(self).update(state)
        if (python := vars(self).pop("_python", _PYTHON)) != _PYTHON:  # calling that code would crash the interpreter
            raise pickle.UnpicklingError(
                f"this fit holds the code of a function of yours as Python {python} compiled it, and this is Python "
                f"{_PYTHON}; load it with Python {python}. A function that is defined at the top of a module is stored "
                "by its name, and loads with any version"
            )
        if "_code" in state:
            algorithm, args = pickle.loads(vars(self).pop("_code"))
            vars(self).update(algorithm=algorithm, args=args)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({summary(self.solution, 'loss')})"


def _pickles(code: Any) -> bool:
    """Try without the arrays, which may be large."""
    try:
        pickle.dumps(jax.tree.map(lambda leaf: None if hasattr(leaf, "shape") else leaf, code))
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


@checked
def _standard_errors(checks: Checks, fit: Fit, *, sandwich: bool) -> dict[str, Any]:
    checks.reject(~fit.converged, f"{NOT_APPLICABLE}: the fit has not converged to a minimum")
    likelihood = statistics_of(fit.algorithm).likelihood
    assert likelihood is not None
    return standard_errors(checks, likelihood(checks, fit, sandwich, *fit.args), sandwich)


def _member_errors(fit: Fit, kind: str) -> dict[str, Any]:
    return fit.standard_errors(kind)


@compiled
def _tally(fit: Fit) -> Any:
    tally = statistics_of(fit.algorithm).tally
    return tally and tally(fit, *fit.args)


@result
class RegressionFit(Fit):
    """The result of the models that predict a response from parameters.

    Attributes:
        coef: The parameters.
        fitted: The predictions at the data.
    """

    coef: Any = estimate()
    fitted: Array

    _axes: ClassVar[FieldAxes] = {"fitted": "rows | rows responses"}

    def predict(self, new: Any, *more: Any, **keywords: Any) -> Array:
        """Return the predictions for ``new`` rows of the design, on the scale of the response.

        Logistic and probit fits return probabilities, and the hinge loss returns the class. If the design was a
        function, such as ``lambda p: model(p, times)``, pass ``lambda p: model(p, new_times)``.

        A ``loglinear`` fit also takes the ``offset`` of the new rows, and a ``mixed_model`` fit their ``groups`` and
        ``random_design``. Without groups, or for a new group, the random effects are 0.
        """
        predict = statistics_of(self.algorithm).predict
        if predict is None:
            raise ValueError(f"this {type(self).__name__} cannot predict: {_NO_STATISTICS}")
        if self.status.ndim:
            return jax.vmap(lambda member: member.predict(new, *more, **keywords))(self)
        return predict(self, new, *more, **keywords)
