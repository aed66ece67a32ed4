"""Likelihoods whose parameters are tables of probabilities."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmm import spaces
from jaxmm._data.inputs import as_count
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.problems._problem import Instance, Problem, stacked

_PERSISTENCE = 0.8  # the chance that the hidden chain stays where it is, and does not draw a new state
_ATTENDANCE = 0.2  # the chance that a subject is seen at the end of a period


def bradley_terry(
    count: int = 1, *, seed: int = 0, players: int = 20, games: int | None = None, dtype: DTypeLike | None = None
) -> Problem:
    """The strengths of players, of whom i beats j with probability ``x[i] / (x[i] + x[j])``.

    ``x`` adds up to 1 and starts uniform. The argument is the table of how often each player beat each other, and the
    objective is minus the log-likelihood. The pairings are random. Each player has also tied once with the next, which
    counts as half a win for both and ensures that the estimate exists.

    Args:
        count: The number of instances.
        seed: A non-negative integer.
        players: The number of players. Their log strengths are normal, with a standard deviation of 2.
        games: The number of games; by default ten times that of the players.
        dtype: ``float32`` or ``float64``.

    References:
        Zermelo (1929); Bradley and Terry (1952); Hunter (2004).
    """
    players = as_count(players, "players", 2)
    games = 10 * players if games is None else as_count(games, "games")

    def draw(rng: np.random.Generator) -> Instance:
        strengths = rng.lognormal(0, 2, players)
        home = rng.integers(players, size=games)
        away = (home + rng.integers(1, players, games)) % players
        won = rng.random(games) < strengths[home] / (strengths[home] + strengths[away])
        wins = (np.eye(players, k=1) + np.eye(players, k=-1)) / 2
        np.add.at(wins, (np.where(won, home, away), np.where(won, away, home)), 1)
        return np.full(players, 1 / players), wins

    credit = "Zermelo (1929) and Hunter (2004)"
    return Problem("bradley_terry", _zermelo(), *stacked(draw, count, seed, dtype), credit)


@recipe("bradley_terry_problem")
def _zermelo() -> Algorithm:
    """Hunter bounds each log(x[i] + x[j]) by its tangent.

    The objective does not depend on the scale of x, so that bound still holds when it is minimized over the scale.
    The result is the surrogate here, and its minimum on the simplex is the normalized step.
    """

    def objective(x: Array, wins: Array) -> Array:
        return jnp.sum(wins * jnp.log1p(x / x[:, None]))

    def slopes(y: Array, wins: Array) -> Array:
        return jnp.sum((wins + wins.T) / (y[:, None] + y), axis=1)

    def surrogate(x: Array, y: Array, wins: Array) -> Array:
        games = wins.sum()
        return objective(y, wins) - wins.sum(axis=1) @ jnp.log(x / y) + games * jnp.log(slopes(y, wins) @ x / games)

    def update(y: Array, wins: Array) -> Array:
        return _normalized(wins.sum(axis=1) / slopes(y, wins))

    return Algorithm(
        objective, update, surrogate=surrogate, minimizes=True, space=spaces.simplex(), project=unconstrained
    )


def _normalized(table: Array) -> Array:
    return table / table.sum(axis=-1, keepdims=True)


def _multinomial_em(objective: Objective) -> Algorithm:
    """EM where the complete data are counts n of the events whose probabilities are x.

    By Fisher's identity the expected counts are ``n = -x Df(x)``, and the complete loss is ``-Σ n log x``.
    """

    def expected_counts(y: PyTree, data: Array) -> PyTree:
        return jax.tree.map(lambda p, slope: -p * slope, y, jax.grad(objective)(y, data))

    def gain(counts: Array, new: Array, old: Array) -> Array:
        occurs = counts > 0
        return jnp.sum(counts * (jnp.log(jnp.where(occurs, new, 1)) - jnp.log(jnp.where(occurs, old, 1))))

    def surrogate(x: PyTree, y: PyTree, data: Array) -> Array:
        return objective(y, data) - tree.total(jax.tree.leaves(jax.tree.map(gain, expected_counts(y, data), x, y)))

    def update(y: PyTree, data: Array) -> PyTree:
        return jax.tree.map(_normalized, expected_counts(y, data))

    return Algorithm(
        objective, update, surrogate=surrogate, minimizes=True, space=spaces.simplex(), project=unconstrained
    )


def hidden_markov(
    count: int = 1,
    *,
    seed: int = 0,
    length: int = 200,
    states: int = 2,
    symbols: int = 3,
    dtype: DTypeLike | None = None,
) -> Problem:
    """A hidden Markov chain with discrete output and a uniform first state, by the Baum-Welch algorithm.

    ``x`` has the ``"transitions"`` and the ``"emissions"``, each with a row of probabilities for each state, and starts
    at random. The argument is the sequence of symbols, and the objective is minus the log-likelihood. It has local
    minima, and some probabilities may tend to 0.

    Args:
        count: The number of instances.
        seed: A non-negative integer.
        length: The length of the sequence.
        states: The number of hidden states. Each emits a symbol of its own more often than the others.
        symbols: The size of the alphabet.
        dtype: ``float32`` or ``float64``.

    References:
        Baum, Petrie, Soules and Weiss (1970).
    """
    length = as_count(length, "length", 2)
    states = as_count(states, "states", 2)
    symbols = as_count(symbols, "symbols", states, why=f" for {states} states")

    def draw(rng: np.random.Generator) -> Instance:
        moves = rng.random(length) > _PERSISTENCE
        path = rng.integers(states, size=length + 1)[np.cumsum(moves)]
        sequence = np.where(rng.random(length) < 0.5, path, rng.integers(symbols, size=length))
        start = {
            "transitions": (np.eye(states) + rng.dirichlet(np.ones(states), states)) / 2,
            "emissions": rng.dirichlet(np.full(symbols, 5), states),
        }
        return start, sequence

    credit = "Baum, Petrie, Soules and Weiss (1970)"
    return Problem("hidden_markov", _baum_welch(), *stacked(draw, count, seed, dtype), credit)


@recipe("hidden_markov_problem")
def _baum_welch() -> Algorithm:
    def objective(x: dict[str, Array], sequence: Array) -> Array:
        def forward(belief: Array, likelihoods: Array) -> tuple[Array, Array]:
            joint = belief * likelihoods
            return joint / joint.sum() @ x["transitions"], joint.sum()

        uniform = jnp.full_like(x["transitions"][0], 1 / len(x["transitions"]))
        _, predictions = jax.lax.scan(forward, uniform, x["emissions"].T[sequence])
        return -jnp.log(predictions).sum()

    return _multinomial_em(objective)


def interval_censoring(
    count: int = 1, *, seed: int = 0, subjects: int = 100, periods: int = 10, dtype: DTypeLike | None = None
) -> Problem:
    """The distribution of a survival time that is only known to lie between two visits, by Turnbull's EM.

    ``x`` has the probability of each period, and starts uniform. The argument has a row for each subject, with 1 for
    the periods in which the event may have occurred and 0 elsewhere. The objective is minus the log-likelihood. It is
    convex, and its minimum often gives some periods a probability of 0.

    Args:
        count: The number of instances.
        seed: A non-negative integer.
        subjects: The number of subjects. Their times have a Weibull distribution of shape 2.
        periods: The number of periods, of which the last has no end. After each of the others a subject is seen with
            probability 0.2, and at least one subject is.
        dtype: ``float32`` or ``float64``.

    References:
        Turnbull (1976).
    """
    subjects = as_count(subjects, "subjects")
    periods = as_count(periods, "periods", 2)

    def draw(rng: np.random.Generator) -> Instance:
        events = np.minimum(rng.weibull(2, subjects) * 0.6 * periods, periods - 1).astype(int)
        seen_before = rng.random((subjects, periods)) < _ATTENDANCE
        seen_before[rng.integers(subjects, size=periods), np.arange(periods)] = True
        visits = np.cumsum(seen_before, axis=1)
        possible = visits == visits[np.arange(subjects), events][:, None]
        return np.full(periods, 1 / periods), possible.astype(float)

    return Problem("interval_censoring", _turnbull(), *stacked(draw, count, seed, dtype), "Turnbull (1976)")


@recipe("interval_censoring_problem")
def _turnbull() -> Algorithm:
    return _multinomial_em(lambda x, possible: -jnp.log(possible @ x).sum())
