"""What the results of all models share."""

import dataclasses
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
from jax import Array

from jaxmm._numerics.checks import Checks
from jaxmm._numerics.frames import Labels
from jaxmm.analysis.diagnosis import Diagnosis, diagnose
from jaxmm.analysis.rates import rate
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.solution import Solution, summary

T = TypeVar("T")
F = TypeVar("F", bound="Fit")


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def result(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls))


@result
class Fit:
    """The base of every model's result, a pytree. If traced input was invalid, the model's own fields are NaN.

    Attributes:
        solution: The ``Solution`` of the run.
        algorithm: The ``Algorithm`` that was run.
        args: Its arguments: ``jaxmm.solve(fit.algorithm, fit.solution, *fit.args)`` resumes the run.
    """

    solution: Solution
    algorithm: Algorithm
    args: tuple[Any, ...]

    # Labels are no part of the pytree, so that nothing is compiled for them.
    _labels: ClassVar[tuple[Labels, Labels]] = (None, None)

    def _keep_labels(self, rows: Labels, columns: Labels) -> None:
        object.__setattr__(self, "_labels", (rows, columns))

    @property
    def row_labels(self) -> Labels:
        """The labels of the data's rows or objects, or ``None``. JAX's transformations of a fit drop them."""
        return self._labels[0]

    @property
    def column_labels(self) -> Labels:
        """Likewise those of the columns of the table or the design."""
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

    def __repr__(self) -> str:
        return f"{type(self).__name__}({summary(self.solution, 'loss')})"


@result
class RegressionFit(Fit):
    """The result of the models that predict a response from parameters.

    Attributes:
        coef: The parameters.
        fitted: The predictions at the data.
    """

    coef: Any
    fitted: Array


def assemble(
    cls: type[F], checks: Checks, solution: Solution, algorithm: Algorithm, args: tuple[Any, ...], **own: Any
) -> F:
    return cls(solution=solution, algorithm=algorithm, args=args, **checks.blank(own))
