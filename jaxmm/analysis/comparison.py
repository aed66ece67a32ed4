"""What ``compare`` returns: its figures, their tables and their profiles."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxmm._data.frames import pandas
from jaxmm._data.inputs import one_of

_OUTCOMES = ("solved", "slow", "stopped", "elsewhere", "failed")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of ``compare``. Each dict has an entry for each method, and each array one for each problem.

    Attributes:
        evaluations: The calls of the map until the objective reached its target, rejected trials included; infinite
            if it never did. For a plain map that is the least ``k`` for which ``f(x_k)`` does.
        outcomes: ``"solved"``; ``"elsewhere"`` if the run was at or heading for another local minimum or stationary
            point; ``"failed"`` if it produced NaN, made the objective worse or left its space; and otherwise ``"slow"``
            if it ran out of steps, or ``"stopped"`` if its own rule or a stall ended it.
        values: The objective at which ``solve`` ends.
        seconds: The time, once compiled, for the batch of all problems, each run to its target or else to its end.
        rates: The rate of the method's plain map at the best limit found with that map; NaN if none was.
        best: The best of the ``values``; NaN if every method has failed.
        targets: The value of the objective that counts as solved.
        tolerance: The tolerance that was asked for.
    """

    evaluations: dict[str, np.ndarray]
    outcomes: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    seconds: dict[str, float]
    rates: dict[str, np.ndarray]
    best: np.ndarray
    targets: np.ndarray
    tolerance: float
    _is_zero: np.ndarray  # the tolerance is relative to the descent from the start
    _is_rounded: np.ndarray  # the tolerance was finer than rounding
    _is_unsettled: np.ndarray  # no run has converged at the best value

    @staticmethod
    def join(parts: "Iterable[Comparison] | Mapping[Any, Comparison]") -> "Comparison":
        """Return one comparison of the problems of all ``parts``, which have the same methods and tolerance."""
        parts = list(parts.values() if isinstance(parts, Mapping) else parts)
        if not parts or not all(isinstance(part, Comparison) for part in parts):
            raise ValueError("the parts to join must be one or more results of jaxmm.compare")
        first = parts[0]
        for part in parts:
            if part.seconds.keys() != first.seconds.keys():
                raise ValueError(
                    f"the parts have the methods {[*first.seconds]} and {[*part.seconds]}; they must agree"
                )
            if part.tolerance != first.tolerance:
                raise ValueError(
                    f"the parts have the tolerances {first.tolerance} and {part.tolerance}; they must agree"
                )

        def joined(pieces: list[Any]) -> Any:
            if isinstance(pieces[0], dict):
                return {name: joined([piece[name] for piece in pieces]) for name in pieces[0]}
            return np.concatenate(pieces) if np.ndim(pieces[0]) else sum(pieces)

        fields = {name: joined([vars(part)[name] for part in parts]) for name in vars(first) if name != "tolerance"}
        return dataclasses.replace(first, **fields)

    @property
    def ratios(self) -> dict[str, np.ndarray]:
        """Each method's evaluations divided by the fewest that any method took; infinite for an unsolved problem."""
        fewest = np.min(list(self.evaluations.values()), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                name: np.select([np.isinf(own), own == fewest], [np.inf, 1.0], own / fewest)
                for name, own in self.evaluations.items()
            }

    def profile(self, factor: Any) -> dict[str, Any]:
        """Return the share of all problems that each method solved within ``factor`` times the fewest evaluations.

        As a function of the factor, which may be an array, this is the performance profile of Dolan and Moré (2002).
        """
        if not np.all(np.asarray(factor) >= 1):
            raise ValueError(f"factor is {factor}; it must be at least 1")
        return {
            name: np.searchsorted(np.sort(own[np.isfinite(own)]), factor, side="right") / len(own)
            for name, own in self.ratios.items()
        }

    def _summary(self, name: str) -> dict[str, Any]:
        lower, median, upper = _quartiles(self.evaluations[name])
        rates = self.rates[name][~np.isnan(self.rates[name])]
        return {
            "median": median,
            "lower_quartile": lower,
            "upper_quartile": upper,
            **{outcome: int(np.sum(self.outcomes[name] == outcome)) for outcome in _OUTCOMES},
            "seconds": self.seconds[name],
            "rate": float(np.median(rates)) if len(rates) else np.nan,
        }

    def frame(self, rows: str = "methods") -> Any:
        """Return a pandas frame: the summary of each of the ``"methods"``, or the figures of all ``"runs"``.

        The median and quartiles are those of the evaluations on all problems, with unsolved ones as infinite.
        """
        one_of(rows, "rows", ("methods", "runs"))
        pd = pandas()
        names = list(self.evaluations)
        if rows == "methods":
            return pd.DataFrame(list(map(self._summary, names)), pd.Index(names, name="method"))
        columns = {"evaluations": self.evaluations, "ratio": self.ratios, "outcome": self.outcomes}
        columns |= {"value": self.values, "best": dict.fromkeys(names, self.best), "rate": self.rates}
        index = pd.MultiIndex.from_product([names, range(len(self.best))], names=["method", "problem"])
        return pd.DataFrame({title: np.concatenate([own[n] for n in names]) for title, own in columns.items()}, index)

    def _cells(self, time: bool) -> list[list[str]]:
        rows = [["method", "median", "quartiles", *_OUTCOMES, "rate", *["ms each"] * time]]
        for name in self.evaluations:
            own = self._summary(name)
            quartiles = f"{own['lower_quartile']:.10g} to {own['upper_quartile']:.10g}"
            rate = "-" if np.isnan(own["rate"]) else f"{own['rate']:.4f}"
            each = np.format_float_positional(1000 * own["seconds"] / len(self.best), 3, fractional=False, trim="-")
            counts = (str(own[outcome]) for outcome in _OUTCOMES)
            rows.append([str(name), f"{own['median']:.10g}", quartiles, *counts, rate, *[each] * time])
        return rows

    def _notes(self) -> list[str]:
        cases = {
            "the best value is 0, so the tolerance is relative to the descent from the start": self._is_zero,
            "the objective's rounding is coarser than the tolerance, and takes its place": self._is_rounded,
            "no run has converged at the best value, so the optimum may be better": self._is_unsettled,
        }
        return [f"On {where.sum():,} of them {note}." for note, where in cases.items() if where.any()]

    def _heading(self) -> str:
        problems = f"{len(self.best):,} problem" + "s" * (len(self.best) != 1)
        return f"Evaluations to within {self.tolerance:g} of the best value, on {problems}."

    def to_text(self, *, time: bool = True) -> str:
        """Return the table that ``print`` shows. Without the ``time``, it is the same from run to run."""
        rows = self._cells(time)
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
        return "\n".join([self._heading(), *self._notes(), *lines])

    def to_latex(self, *, time: bool = True) -> str:
        """Return the table as a ``tabular`` that needs no package, with its heading and notes as comments."""
        titles, *rows = self._cells(time)
        lines = [[title.capitalize() if title != "ms each" else title for title in titles]]
        for name, *cells in rows:
            numbers = (cell.replace("inf", r"$\infty$").replace("-", "--").replace(" to ", "--") for cell in cells)
            lines.append([name.translate(_LATEX), *numbers])
        head, *body = (" & ".join(line) + r" \\" for line in lines)
        comments = [f"% {line}" for line in (self._heading(), *self._notes())]
        begin = r"\begin{tabular}{l" + "r" * (len(titles) - 1) + "}"
        return "\n".join([*comments, begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"])

    def __repr__(self) -> str:
        return self.to_text()


def _quartiles(counts: np.ndarray) -> list[float]:
    """As ``np.quantile``, whose interpolation would make NaN of an infinite count."""
    shares = (0.25, 0.5, 0.75)
    is_infinite = np.isinf(np.quantile(counts, shares, method="higher"))
    return np.where(is_infinite, np.inf, np.quantile(np.nan_to_num(counts), shares)).tolist()
