"""Steps on a component's coefficients, effects and sds (after Titsias and Papaspiliopoulos 2018).

A step replaces the likelihood by a normal one around the present point `x`. With `J` the information, `g` the
score and `h` the step's size, its precision is `A = J / h`, and its linear term is

    b = A x + g + noise,    cov(noise) = A - 2 J.

Under that, the prior is dealt with exactly, by `moves.py`. A simulated score brings noise of covariance `J`,
so a normal likelihood gives the exact posterior at any `h`, whatever the sds are. All other bias grows with
`h`, and the coarse chains measure it. An exact score brings none: its noise has the covariance `A - J`, and a
Metropolis-Hastings decision on the likelihood itself leaves no bias at all.
"""

import numpy as np
from jaxtyping import Bool, Float

from b2l_jax.component.loglik import Points
from b2l_jax.inference.langevin.adaptation import FIRST_STEP, ROUND
from b2l_jax.inference.langevin.moments import Moments
from b2l_jax.inference.langevin.movers import Path, Scores
from b2l_jax.inference.langevin.step import COARSENESS, LONGEST_EXCESS, num_fine
from b2l_jax.inference.posterior import Normal
from b2l_jax.inference.varying.floor import JITTER, floor_of, invertible
from b2l_jax.inference.varying.foresight import Foresight
from b2l_jax.inference.varying.moves import Moves, Quadratic
from b2l_jax.inference.varying.spread import ByChain, Copies, Matrices, Spread, Values
from b2l_jax.inference.varying.stretch import Stretch
from b2l_jax.model.priors import Prior
from b2l_jax.runtime import progress
from b2l_jax.simulation.sweeper import Sweeper

# The noise needs a step under a half, which this leaves the coarse chains at the longest.
LONGEST_STEP = 0.15
# A bias that is small in each effect adds up in their sd, while the posterior of that sd narrows. So past
# this many effects the step falls with the root of their number. `Foresight` and a `Stretch` then join in.
MANY_EFFECTS = 400
# The stretch's step, as a multiple of the others'. It must stay under 1 in the coarse chains.
STRETCH_FACTOR = 2
# The sds of many effects are slower to mix than shared gaps are, and go this many times as far in one step of
# those. Their shorter steps are repeated to that end.
LEAD_OVER_GAPS = 3
# The chains start at sds no larger than this, with so many rounds on the pseudo-likelihood at this step.
FIRST_SD, FIRST_ROUNDS, FIRST_SIZE = 0.5, 4, 0.3
# An exact step is tuned over so many rounds, up to the longest, to the acceptance that is best for a step
# along a gradient (Roberts and Rosenthal 1998).
TUNING_ROUNDS, LONGEST_EXACT_STEP, AIMED_ACCEPTANCE = 8, 0.8, 0.6
# A score that is this many sds off counts as no further in the information, as its network has run away.
FURTHEST_SCORE = 8


class VaryingMover:
    """A component's chains, which have the parameters first. It serves wherever a `Mover` does."""

    def __init__(
        self,
        prior: Prior,
        guess: Normal,
        sampler: Sweeper,
        width: int,
        rng: np.random.Generator,
        is_exact: bool,
        shares_gaps: bool = False,
    ) -> None:
        assert sampler.effects
        (self.name,), self.prior, self.rng, self.is_exact = prior.slices, prior, rng, is_exact
        self.effects, self.table, self.varying = sampler.effects, sampler.table, sampler.design.varying
        self.spread = Spread(self.effects)
        sds = [np.clip(FIRST_SD, own.quantile(0.1), own.quantile(0.5)) for own in prior.sds]
        first = np.r_[prior.inside(guess.mean[None])[0], sds, np.zeros(len(self.varying.pairs))]
        self.rows = self.varying.with_new_effects(np.tile(first, (width, 1)), rng).T.copy()
        self.usual = self.rows.mean(1, keepdims=True)
        self.num_steps, self.num_reported, self.size = 1, self.varying.num_reported, FIRST_SIZE
        excess = max((self.varying.size - self.num_reported) / MANY_EFFECTS, 1)
        self.slowness, has_many = excess**0.25, excess > 1
        self.num_repeats = round(LEAD_OVER_GAPS * excess**0.5) if has_many and shares_gaps else 1
        self.shares_gaps = shares_gaps
        self.stretch = Stretch(self.varying, prior, rng) if has_many else None
        self.foresight = Foresight(self.spread, rng) if has_many else None
        self.floor = floor_of(self.table, self.effects, self.spread, 1 if is_exact else excess**0.5)
        self.floor_roots = list(map(np.linalg.cholesky, self.floor))
        self._take(self._exact_information())
        self._seen: list[tuple[np.ndarray, ...]] = []
        self._residuals: list[Copies] = []
        self._slopes: list[ByChain] = []
        self._last: tuple[Copies, Copies] | None = None
        self.recentre()

    @property
    def theta(self) -> Points:
        return self.rows.T

    @property
    def coef(self) -> dict[str, Points]:
        return self.split(self.theta)

    @property
    def num_scores(self) -> int:
        """Those that one call of `advance` asks for."""
        return self.num_steps * self.num_repeats

    def step_for(self, duration: float) -> float:
        return LONGEST_STEP / self.slowness * duration / FIRST_STEP

    def split(self, theta: Points) -> dict[str, Points]:
        return {self.name: theta}

    def recentre(self) -> None:
        self.origin = self.rows[: self.num_reported].mean(1)

    def _exact_information(self) -> Matrices:
        return self.spread.matrices(self.table.information(self.effects.natural(self.theta)))

    def _take(self, information: Matrices, share: float = 1) -> None:
        """The usual row moves by this share of the way to where the chains are."""
        self.usual += share * (self.rows.mean(1, keepdims=True) - self.usual)
        self.information = [invertible(own, JITTER) for own in information]
        self.roots = list(map(np.linalg.cholesky, self.information))
        self.matrices = [own + floor for own, floor in zip(self.information, self.floor, strict=True)]
        self.moves = Moves(self.varying, self.prior, self.spread, self.matrices, self.usual, self.rng)

    def _noise(self, of_information: ByChain, of_floor: ByChain) -> Copies:
        """Its covariance is the information and the floor, times these factors."""
        normals = self.rng.standard_normal((2, len(self.spread.owners), len(of_floor)))
        first, second = map(self.spread.times, (self.roots, self.floor_roots), normals)
        return np.sqrt(of_information) * first + np.sqrt(of_floor) * second

    def _proposed(self, score: Copies, sizes: ByChain, noisiness: float) -> tuple[Values, Copies]:
        """New rows, and the linear term that they were drawn under.

        The covariance of the score's noise is the information times the `noisiness`.
        """
        spread, factors = self.spread, 1 / sizes
        linear = spread.times(self.matrices, self.rows[spread.owners]) * factors + score
        linear += self._noise(factors - 1 - noisiness, factors)
        likelihood = Quadratic(
            spread.summed(linear), factors, lambda: spread.summed(self._noise(factors, factors))
        )
        return self.moves.apply(self.rows, likelihood), linear

    def _step(self, score: Copies, sizes: ByChain, noisiness: float) -> Bool[np.ndarray, " chain"]:
        """One without a decision. Returns where it diverged, and was cut short."""
        spread, move = self.spread, self._proposed(score, sizes, noisiness)[0] - self.rows
        copies = move[spread.owners]
        excess = [
            np.sqrt(own.sum(1).clip(0)) / (np.sqrt(2 * sizes * own.shape[1]) + LONGEST_EXCESS)
            for own in spread.by_group(copies * spread.times(self.matrices, copies))
        ]
        worst = np.vstack(excess).max(0)
        self.rows = self.rows + move / np.maximum(worst, 1)
        return worst > 1

    def _evaluated(self, rows: Values) -> tuple[ByChain, Copies]:
        value, score = self.table.value_and_score(self.effects.natural(rows.T))
        return value, self.spread.pooling @ score

    def _fix_step(self) -> None:
        """For exact steps, which keep their size and their information."""
        pairs = zip(self.matrices, self.information, strict=True)
        self.whitening = [np.linalg.inv(np.linalg.cholesky(own / self.size - less)) for own, less in pairs]
        self.now = self._evaluated(self.rows)

    def _exact_step(self) -> float:
        """Returns the share of the chains that moved."""
        spread, sizes = self.spread, np.full(self.rows.shape[1], self.size)
        rows, linear = self._proposed(self.now[1], sizes, noisiness=0)

        def log_weight(own: Values, value: ByChain, score: Copies) -> ByChain:
            """The likelihood and the linear term's own density, over the normal that stood in for them."""
            pushed = spread.times(self.matrices, copies := own[spread.owners]) / self.size
            noise = spread.times(self.whitening, linear - pushed - score)
            return value - (noise**2 / 2 + copies * (linear - pushed / 2)).sum(0)

        new = self._evaluated(rows)
        log_ratio = log_weight(rows, *new) - log_weight(self.rows, *self.now)
        is_taken = log_ratio > -self.rng.exponential(size=len(sizes))
        self.rows = np.where(is_taken, rows, self.rows)
        self.now = np.where(is_taken, new[0], self.now[0]), np.where(is_taken, new[1], self.now[1])
        return float(is_taken.mean())

    def approach(self) -> None:
        """Go to the pseudo-posterior. Where that is the posterior, tune the exact steps there."""
        for _ in range(FIRST_ROUNDS):
            for _ in range(ROUND):
                progress.check_time()
                self._step(
                    self._evaluated(self.rows)[1], np.full(self.rows.shape[1], FIRST_SIZE), noisiness=0
                )
            self._take(self._exact_information())
        for number in range(TUNING_ROUNDS * self.is_exact):
            progress.check_time()
            self._fix_step()
            acceptance = np.mean([self._exact_step() for _ in range(ROUND)])
            factor = np.exp(2 * (acceptance - AIMED_ACCEPTANCE) / np.sqrt(1 + number / 2))
            self.size = min(self.size * factor, LONGEST_EXACT_STEP)
            pairs = zip(self.information, self._exact_information(), strict=True)
            self._take([(old + new) / 2 for old, new in pairs])
        if self.is_exact:
            self._fix_step()

    def advance(self, scores: Scores, duration: float) -> None:
        """By steps whose sizes add up to `duration`, on the scale of a `Mover`'s."""
        width, terms = self.rows.shape[1], self.varying.num_terms
        start, gradients = self.theta.astype(np.float32), np.zeros((width, self.num_reported))
        if self.is_exact:
            progress.check_time()
            self._exact_step()
            self._seen.append((start, np.zeros(width, bool), gradients))
            return
        size = self.step_for(duration) / self.num_steps
        sizes = np.where(np.arange(width) < num_fine(width), 1, COARSENESS) * size
        if self.num_scores > 1:  # The data may have changed since the last score, and other pairs are enough.
            self._last = None
        if self.foresight and self.shares_gaps:
            self.foresight.forget()
        for number in range(self.num_scores):
            score, normal = self.spread.pooling @ scores(self.coef).T, self.moves.normal
            self._note(score)
            if number == 0:
                pull = (normal.mean - self.theta[:, :terms]) @ normal.precision
                gradients[:, :terms] = self.spread.summed(score)[:terms].T + pull
            point, noisiness = self.rows[self.spread.owners], 1.0
            slopes = (score * point).sum(0)
            if self.foresight:
                score, noisiness = self.foresight.ahead(score, point, self.information, self.roots, sizes[-1])
            is_diverging = self._step(score, sizes, noisiness)
            if self.stretch:
                self.rows = self.stretch.apply(self.rows, slopes, STRETCH_FACTOR * sizes)
        self._seen.append((start, is_diverging, gradients))

    def _note(self, score: Copies) -> None:
        """Two scores in a row differ by their noise, once the move between them is allowed for."""
        fine = slice(num_fine(score.shape[1]))
        now = score[:, fine], self.rows[self.spread.owners, fine]
        if self._last:
            self._residuals.append(
                now[0] - self._last[0] + self.spread.times(self.information, now[1] - self._last[1])
            )
            self._slopes.append((now[0] * now[1] - self._last[0] * self._last[1]).sum(0))
        self._last = now

    def _learn(self, num_rounds: int) -> None:
        """The information is the covariance of the noise. A large matrix needs more rounds to measure it."""
        blended, newest = [], 2 / (num_rounds + 4)
        for own, old, matrices in zip(
            self.spread.by_group(np.hstack(self._residuals) / np.sqrt(2)),
            self.information,
            self.matrices,
            strict=True,
        ):
            sds = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))[..., None]
            own = own / np.maximum((abs(own) / sds).max(1, keepdims=True) / FURTHEST_SCORE, 1)
            size, count = own.shape[1:]
            share = min(newest, count / (count + 2 * size))
            blended.append((1 - share) * old + share * own @ own.mT / count)
        self._take(blended, newest)
        if self.stretch:
            self.stretch.learn(np.hstack(self._slopes), newest)

    def end_round(self, num_rounds: int) -> Path:
        theta, is_diverging, gradients = map(np.stack, zip(*self._seen, strict=True))
        if not self.is_exact:
            self._learn(num_rounds)
        self._seen, self._residuals, self._slopes, self._last = [], [], [], None
        moments = Moments.of(self.origin, theta[..., : self.num_reported], gradients / self._units)
        return Path(theta, is_diverging, None if self.is_exact else moments)

    @property
    def _units(self) -> Float[np.ndarray, " reported"]:
        """About the sd of each gradient, so that its fourth power stays in range."""
        terms = self.varying.num_terms
        diagonal = sum(np.diagonal(own, axis1=1, axis2=2)[:, :terms].sum(0) for own in self.matrices)
        return np.r_[
            np.sqrt(diagonal + np.diag(self.moves.normal.precision)), np.ones(self.num_reported - terms)
        ]
