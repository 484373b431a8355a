"""The chains of a component whose coefficients vary: where they start, and how long their steps are."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from b2l_jax.component.loglik import Points
from b2l_jax.inference.langevin.adaptation import FIRST_STEP, ROUND
from b2l_jax.inference.langevin.moments import Moments
from b2l_jax.inference.langevin.movers import Path, Scores
from b2l_jax.inference.langevin.step import COARSENESS, num_fine
from b2l_jax.inference.posterior import Normal
from b2l_jax.inference.varying.exact import ExactSteps
from b2l_jax.inference.varying.floor import floor_of
from b2l_jax.inference.varying.foresight import Foresight
from b2l_jax.inference.varying.proposals import Proposals
from b2l_jax.inference.varying.spread import ByChain, Copies, Matrices, Spread, Values
from b2l_jax.model.priors import Prior
from b2l_jax.runtime import progress
from b2l_jax.samplers.layout import Mask
from b2l_jax.simulation.effects import Table
from b2l_jax.simulation.sweeper import Sweeper

# The noise needs a step under a half, which this leaves the coarse chains at the longest.
LONGEST_STEP = 0.15
# A bias that is small in each effect adds up in their sd, while the posterior of that sd narrows. So past
# this many effects `Foresight` joins in, and the step falls with the root of their number.
MANY_EFFECTS = 400
# The chains start at sds no larger than this, with so many rounds on the pseudo-likelihood at this step.
FIRST_SD, FIRST_ROUNDS, FIRST_SIZE = 0.5, 4, 0.3
# An exact step is tuned over so many rounds, up to the longest, to the acceptance that is best for a step
# along a gradient (Roberts and Rosenthal 1998).
TUNING_ROUNDS, LONGEST_EXACT_STEP, AIMED_ACCEPTANCE = 8, 0.8, 0.6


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
        guessed: Sequence[Mask] = (),
    ) -> None:
        """The first guess ignores the dyads that are only `guessed`, as random ties would hide effects."""
        assert sampler.effects
        (self.name,), self.prior, self.rng, self.is_exact = prior.slices, prior, rng, is_exact
        self.effects, self.table, self.varying = sampler.effects, sampler.table, sampler.design.varying
        self.spread = Spread(self.effects)
        sds = [np.clip(FIRST_SD, own.quantile(0.1), own.quantile(0.5)) for own in prior.sds]
        first = np.r_[prior.inside(guess.mean[None])[0], sds, np.zeros(len(self.varying.pairs))]
        self.rows = self.varying.with_new_effects(np.tile(first, (width, 1)), rng).T.copy()
        self.known = Table(self.effects, sampler.known_dyads(guessed)) if guessed else self.table
        # Between two steps of any gaps it takes `num_repeats` times its steps, and so goes further.
        self.num_steps, self.num_repeats, self.num_reported = 1, 1, self.varying.num_reported
        num_effects = np.count_nonzero(~self.spread.is_idle) - self.num_reported
        self.slowness = max(num_effects / MANY_EFFECTS, 1) ** 0.5
        self.foresight = Foresight(self.spread, rng) if self.slowness > 1 else None
        floor = floor_of(self.table, self.effects, self.spread, 1 if is_exact else self.slowness)
        self.proposals = Proposals(self.varying, prior, self.spread, floor, rng)
        self.proposals.take(self._exact_information(), self.rows)
        self._exact: ExactSteps | None = None
        self._seen: list[tuple[np.ndarray, ...]] = []
        self._residuals: list[Copies] = []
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

    def _evaluated(self, rows: Values) -> tuple[ByChain, Copies]:
        value, score = self.known.value_and_score(self.effects.natural(rows.T))
        return value, self.spread.pooling @ score

    def approach(self) -> None:
        """Go to the pseudo-posterior. Where that is the posterior, tune the exact steps there."""
        proposals, size = self.proposals, FIRST_SIZE
        for _ in range(FIRST_ROUNDS):
            for _ in range(ROUND):
                progress.check_time()
                score, sizes = self._evaluated(self.rows)[1], np.full(self.rows.shape[1], size)
                self.rows, _ = proposals.stepped(self.rows, score, sizes, noisiness=0)
            proposals.take(self._exact_information(), self.rows)
        for number in range(TUNING_ROUNDS * self.is_exact):
            progress.check_time()
            steps = ExactSteps(proposals, self._evaluated, size, self.rows)
            acceptance, self.rows = np.mean([steps.advance() for _ in range(ROUND)]), steps.rows
            factor = np.exp(2 * (acceptance - AIMED_ACCEPTANCE) / np.sqrt(1 + number / 2))
            size = min(size * factor, LONGEST_EXACT_STEP)
            pairs = zip(proposals.information, self._exact_information(), strict=True)
            proposals.take([(old + new) / 2 for old, new in pairs], self.rows)
        if self.is_exact:
            self._exact = ExactSteps(proposals, self._evaluated, size, self.rows)

    def advance(self, scores: Scores, duration: float, is_early: bool = False) -> None:
        """By steps whose sizes add up to `duration`, on the scale of a `Mover`'s.

        Early on, coarse steps can carry the effects far off, and what is left of that could pass for a bias.
        So all steps are then fine.
        """
        width, terms = self.rows.shape[1], self.varying.num_terms
        start, gradients = self.theta.astype(np.float32), np.zeros((width, self.num_reported))
        if self._exact:
            progress.check_time()
            self._exact.advance()
            self.rows = self._exact.rows
            self._seen.append((start, np.zeros(width, bool), gradients))
            return
        size, proposals = self.step_for(duration) / self.num_steps, self.proposals
        sizes = np.where(is_early | (np.arange(width) < num_fine(width)), 1, COARSENESS) * size
        if self.num_scores > 1:  # The data may have changed since the last score, and other pairs are enough.
            self._last = None
        if self.foresight and self.num_repeats > 1:
            self.foresight.begin(self.num_scores)
        for number in range(self.num_scores):
            score, normal = self.spread.pooling @ scores(self.coef).T, proposals.moves.normal
            point, noisiness = self.rows[self.spread.owners], 1.0
            self._note(score, point)
            if number == 0:
                pull = (normal.mean - self.theta[:, :terms]) @ normal.precision
                gradients[:, :terms] = self.spread.summed(score)[:terms].T + pull
            if self.foresight:
                score, noisiness = self.foresight.ahead(
                    score, point, proposals.information, proposals.roots, COARSENESS * size
                )
            self.rows, is_diverging = proposals.stepped(self.rows, score, sizes, noisiness)
        self._seen.append((start, is_diverging, gradients))

    def _note(self, score: Copies, point: Copies) -> None:
        """Two scores in a row differ by their noise, once the move between them is allowed for."""
        now = score[:, : num_fine(score.shape[1])], point[:, : num_fine(score.shape[1])]
        if self._last:
            moved = self.spread.times(self.proposals.information, now[1] - self._last[1])
            self._residuals.append(now[0] - self._last[0] + moved)
        self._last = now

    def end_round(self, num_rounds: int) -> Path:
        theta, is_diverging, gradients = map(np.stack, zip(*self._seen, strict=True))
        if not self.is_exact:
            newest = 2 / (num_rounds + 4)
            self.proposals.learn(np.hstack(self._residuals) / np.sqrt(2), self.rows, newest)
        self._seen, self._residuals, self._last = [], [], None
        moments = Moments.of(self.origin, theta[..., : self.num_reported], gradients / self._units)
        return Path(theta, is_diverging, None if self.is_exact else moments)

    @property
    def _units(self) -> Float[np.ndarray, " reported"]:
        """About the sd of each gradient, so that its fourth power stays in range."""
        terms = self.varying.num_terms
        diagonal = sum(
            np.diagonal(own, axis1=1, axis2=2)[:, :terms].sum(0) for own in self.proposals.matrices
        )
        return np.r_[
            np.sqrt(diagonal + np.diag(self.proposals.moves.normal.precision)),
            np.ones(self.num_reported - terms),
        ]
