"""Exact moves on a row of parameters, under its prior and a likelihood that is normal.

An sd moves in two ways: given its effects, and with its effects scaled along. The first mixes well where the
data say much about each effect, and the second where they say little, as near an sd of 0 (Yu and Meng 2011).
In the second, the other effects and the coefficients give way, as the data often fix only their sum.
Every move is reversible, and so is a run of them in a random order.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from b2l_jax.inference.posterior import Normal
from b2l_jax.inference.varying.axes import Axes
from b2l_jax.inference.varying.noise import normals
from b2l_jax.inference.varying.spread import ByChain, Inverse, Matrices, Precision, Spread, Values
from b2l_jax.model.priors import Prior
from b2l_jax.model.varying import Effect, Pair, Varying
from b2l_jax.names import OF_NODES

# A random walk in one dimension mixes best at steps of so many sds (Gelman, Roberts and Gilks 1996). It is
# cheap beside the rest, and so takes several.
WALK_SCALE, WALK_STEPS = 2.4, 3
# Where the data say nothing, an sd is proposed from a normal as wide as this quantile of its prior.
PROPOSED_QUANTILE = 0.9
# A prior's precision that no likelihood can outweigh.
RIGID = 1e15
# The moves along lines are half of a step's cost. They gain little where the likelihood is so many times as
# precise as an effect's prior, and beyond that are made ever more seldom, down to this chance.
WELL_BOUND, LEAST_CHANCE = 16, 1 / 4


class Quadratic(NamedTuple):
    """The log-likelihood `linear · x - x · A x / 2`, where `A` is the matrices times each chain's factor."""

    linear: Values
    factors: ByChain


class Line(NamedTuple):
    """A direction in which a row moves: the step of one effect, and how the rest gives way to it."""

    own: Values
    rest: Values


class Moves:
    """They serve one set of matrices. The lines are laid out for the sds of the `usual` row.

    Any such row leaves the moves exact.
    """

    def __init__(
        self,
        varying: Varying,
        prior: Prior,
        spread: Spread,
        matrices: Matrices,
        usual: Values,
        rng: np.random.Generator,
    ) -> None:
        self.varying, self.prior, self.spread, self.matrices, self.rng = varying, prior, spread, matrices, rng
        self.normal = Normal(*prior.moments)  # It is the prior of the coefficients, or stands in for it.
        self.sd_priors = dict(zip((effect.sd for effect in varying.effects), prior.sds, strict=True))
        self.widths = {at: own.quantile(PROPOSED_QUANTILE) for at, own in self.sd_priors.items()}
        self.mates = {own.sd: (other, at) for *both, at in varying.pairs for own, other in (both, both[::-1])}
        self.partner = np.arange(varying.size)
        for effect in (own for own in varying.effects if own.sd in self.mates):
            other = self.mates[effect.sd][0].at
            self.partner[effect.at] = np.arange(other.start, other.stop)
        self.usual = self.precision(usual)
        diagonal = np.concatenate([np.diagonal(own, axis1=1, axis2=2).ravel() for own in matrices])
        self._strengths = (
            spread.summed(diagonal) * ~spread.is_idle,
            self.usual.diagonal[:, 0] * ~spread.is_idle,
        )
        self._inverses: dict[Hashable, Inverse] = {}
        of_nodes = [self._mask(own) for own in varying.of(*OF_NODES)] or [self._mask()]
        self.axes = [Axes(spread, matrices, own, ~np.any(of_nodes, 0)) for own in of_nodes]

    def _mask(self, *effects: Effect) -> Bool[np.ndarray, " parameter"]:
        mask = np.zeros(self.varying.size, bool)
        for effect in effects:
            mask[effect.at] = True
        return mask

    def _takes_line(self, likelihood: Quadratic, effect: Effect) -> bool:
        """The chance does not depend on the rows, and so leaves the moves exact."""
        of_data, of_prior = (own[effect.at].sum() for own in self._strengths)
        level = self.rng.random()
        return bool(level < LEAST_CHANCE or level * likelihood.factors[0] * of_data <= WELL_BOUND * of_prior)

    def apply(self, rows: Values, likelihood: Quadratic) -> Values:
        """Each kind of move at most once, on a copy of the rows."""
        effects, pairs = self.varying.effects, self.varying.pairs
        takes_line = partial(self._takes_line, likelihood)
        moves: list[Callable[[Values], None]] = [partial(self._redraw, likelihood, own) for own in self.axes]
        moves += [partial(self._walk_sd, own) for own in effects] + [
            partial(self._walk_correlation, own) for own in pairs
        ]
        moves += [partial(self._scale, likelihood, own) for own in effects if takes_line(own)]
        moves += [partial(self._shear, likelihood, own) for own in pairs if takes_line(own.receiver)]
        rows = rows.copy()
        for at in self.rng.permutation(len(moves)):
            moves[at](rows)
        return rows

    def _is_taken(self, log_ratio: ByChain) -> Bool[np.ndarray, " chain"]:
        return log_ratio > -self.rng.exponential(size=log_ratio.shape)

    def precision(self, rows: Values) -> Precision:
        diagonal, cross = np.zeros_like(rows), np.zeros_like(rows)
        for effect in self.varying.effects:
            sd = rows[effect.sd]
            diagonal[effect.at] = sd**-2
            if mate := self.mates.get(effect.sd):
                other, correlation = rows[mate[0].sd], rows[mate[1]]
                diagonal[effect.at] /= 1 - correlation**2
                cross[effect.at] = -correlation / (sd * other * (1 - correlation**2))
        return Precision(self.normal.precision, diagonal, self.partner, cross)

    def _redraw(self, likelihood: Quadratic, axes: Axes, rows: Values) -> None:
        """The coefficients and the effects at once, given the sds.

        Of several effects of the nodes, it moves one and holds the others.
        """
        precision = self.precision(rows)
        slope = likelihood.linear - likelihood.factors * self.spread.pushed(self.matrices, rows)
        slope -= precision.times(rows)
        slope[: self.varying.num_terms] += (self.normal.precision @ self.normal.mean)[:, None]
        new = rows + axes.drawn(likelihood.factors, precision, slope, self.rng)
        rows[:] = np.where(self._is_taken(self._unnormal(new) - self._unnormal(rows)), new, rows)

    def _unnormal(self, rows: Values) -> ByChain:
        """The log of the coefficients' prior over the normal that stands in for it."""
        theta = rows[: self.varying.num_terms].T
        if not self.prior.density.others:
            return np.zeros(len(theta))
        return self.prior.log_prob(theta) + (self.normal.standardise(theta) ** 2).sum(1) / 2

    def _walked(self, start: ByChain, log_density: Callable[[ByChain], ByChain], spread: float) -> ByChain:
        density = log_density(start)
        for _ in range(WALK_STEPS):
            tried = start + WALK_SCALE * spread * self.rng.standard_normal(len(start))
            is_taken = self._is_taken((own := log_density(tried)) - density)
            start, density = np.where(is_taken, tried, start), np.where(is_taken, own, density)
        return start

    def _walk_sd(self, effect: Effect, rows: Values) -> None:
        values, shared, narrowing = rows[effect.at], np.zeros(1), np.ones(1)
        if mate := self.mates.get(effect.sd):
            other, correlation = mate[0], rows[mate[1]]
            shared, narrowing = (
                correlation * (values * rows[other.at]).sum(0) / rows[other.sd],
                1 - correlation**2,
            )
        squares, prior = (values**2).sum(0), self.sd_priors[effect.sd]

        def log_density(logs: ByChain) -> ByChain:
            sd = np.exp(logs)
            return (
                prior.log_prob(sd)
                - (len(values) - 1) * logs
                - (squares / sd - 2 * shared) / (2 * sd * narrowing)
            )

        rows[effect.sd] = np.exp(
            self._walked(np.log(rows[effect.sd]), log_density, (2 * len(values)) ** -0.5)
        )

    def _walk_correlation(self, pair: Pair, rows: Values) -> None:
        """On Fisher's scale. The prior LKJ(2) and that change of scale each give a factor `1 - r²`."""
        first, second = (rows[own.at] / rows[own.sd] for own in (pair.sender, pair.receiver))
        squares, products = (first**2 + second**2).sum(0), (first * second).sum(0)

        def log_density(z: ByChain) -> ByChain:
            return (len(first) - 4) * np.log(np.cosh(z)) - (squares - 2 * np.tanh(z) * products) * np.cosh(
                z
            ) ** 2 / 2

        rows[pair.correlation] = np.tanh(
            self._walked(np.arctanh(rows[pair.correlation]), log_density, len(first) ** -0.5)
        )

    def _line(self, likelihood: Quadratic, step: Values, effect: Effect, *held: Effect) -> Line:
        """The one along which the posterior is widest, if an effect takes this step and some are held."""
        own, is_held = np.zeros((self.varying.size, step.shape[1])), self._mask(effect, *held)[:, None]
        own[effect.at], factor = step, likelihood.factors[0]
        if (key := (effect.sd, len(held), factor)) not in self._inverses:
            precision = self.usual._replace(diagonal=np.where(is_held, RIGID, self.usual.diagonal))
            systems = self.spread.systems(self.matrices, factor)
            self._inverses[key] = Inverse(self.spread.border, systems, precision)
        rest = self._inverses[key].times(-factor * self.spread.pushed(self.matrices, own))
        return Line(own, rest * ~is_held)

    def _along(
        self, likelihood: Quadratic, rows: Values, line: Line, now: ByChain, width: float
    ) -> tuple[ByChain, ByChain]:
        """A new place on a line, from the likelihood, the prior of the rest, and a normal of this width.

        With it comes the log of the ratio that takes that normal out again.
        """
        terms, whole = self.varying.num_terms, line.own + line.rest
        pushed = self.spread.pushed(self.matrices, whole) * likelihood.factors
        pulled = self.precision(rows).times(line.rest)
        curvature = (whole * pushed + line.rest * pulled).sum(0)
        slope = (whole * likelihood.linear - rows * (pushed + pulled)).sum(0)
        slope += self.normal.mean @ pulled[:terms]
        precision = curvature + 1 / width**2
        new = (slope + curvature * now) / precision + normals(self.rng, now.shape) / np.sqrt(precision)
        unnormal = self._unnormal(rows[:terms] + (new - now) * whole[:terms]) - self._unnormal(rows)
        return new, (new**2 - now**2) / (2 * width**2) + unnormal

    def _scale(self, likelihood: Quadratic, effect: Effect, rows: Values) -> None:
        sd, prior = rows[effect.sd].copy(), self.sd_priors[effect.sd]
        line = self._line(likelihood, rows[effect.at] / sd, effect)
        new, undoing = self._along(likelihood, rows, line, sd, self.widths[effect.sd])
        new = np.where(self._is_taken(prior.log_prob(new) - prior.log_prob(sd) + undoing), new, sd)
        rows += (new - sd) * (line.own + line.rest)
        rows[effect.sd] = new

    def _shear(self, likelihood: Quadratic, pair: Pair, rows: Values) -> None:
        """Changes how far the receivers' effects follow the senders', and keeps the rest of them."""
        (sender, receiver, at), prior = pair, self.sd_priors[pair.receiver.sd]
        sd = rows[receiver.sd]
        line = self._line(likelihood, rows[sender.at] / rows[sender.sd], receiver, sender)
        now, rest = sd * rows[at], sd * np.sqrt(1 - rows[at] ** 2)
        new, undoing = self._along(likelihood, rows, line, now, self.widths[receiver.sd])
        new_sd = np.hypot(new, rest)
        # The prior LKJ(2) and the change of variables each fall with the square of the sd.
        log_ratio = prior.log_prob(new_sd) - prior.log_prob(sd) - 4 * np.log(new_sd / sd) + undoing
        new = np.where(self._is_taken(log_ratio), new, now)
        rows += (new - now) * (line.own + line.rest)
        rows[receiver.sd] = np.hypot(new, rest)
        rows[at] = new / rows[receiver.sd]
