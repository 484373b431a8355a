"""Coefficients and gaps in one chain: a step of the gaps, and then Langevin steps on the completed data."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from b2l_jax.errors import ModelError
from b2l_jax.inference.block import Block
from b2l_jax.inference.langevin.adaptation import FIRST_STEP
from b2l_jax.inference.langevin.lockstep import USUAL_WORK, Lockstep
from b2l_jax.inference.langevin.movers import Mover
from b2l_jax.inference.langevin.step import COARSENESS, num_fine
from b2l_jax.inference.missing.chain import GapChains
from b2l_jax.inference.missing.simulated import MOST_MEMORY
from b2l_jax.inference.varying.mover import VaryingMover
from b2l_jax.model.gaps import Gaps
from b2l_jax.model.model import Model
from b2l_jax.model.priors import Prior, together
from b2l_jax.model.stand_ins import prior_of
from b2l_jax.runtime import progress
from b2l_jax.simulation.sweeper import Sweeper

# The steps that a short run has.
FEWEST_STEPS = 500
# The gaps are kept after every so many steps.
STEPS_TO_A_COMPLETION = 6
# The bias of a share of gaps adds up over them, while the posterior narrows. So past this many gaps, the
# share falls with the root of their number. In 44 school classes it is a sixth, and a share of a half moved
# some means by about 0.2 sd.
MANY_GAPS = 6000
# Effects are slower to mix than gaps are, and cheaper to move. So they take this many steps to one of the
# gaps. Many effects take shorter steps, and so more of them.
LEAD_OVER_GAPS = 4


class JointChains(Lockstep):
    """The coefficients of `priors` move, and so do those of the stand-ins."""

    most_memory, is_alone = MOST_MEMORY, False

    def __init__(
        self,
        model: Model,
        gaps: Gaps,
        priors: Sequence[Prior],
        rng: np.random.Generator,
        is_scored: bool = True,
    ) -> None:
        """Unless the model `is_scored`, only its part near the gaps is laid out."""
        self.gaps = GapChains(model, gaps, rng, is_scored)
        parts, width = self.gaps.parts, self.gaps.width
        work = 2 * sum(part.sampler.work for part in parts.values())
        if FEWEST_STEPS * width * work > USUAL_WORK and not progress.has_deadline():
            raise ModelError(
                "To sum over this panel's missing dyads would take hours, as each step sweeps all its "
                "dyads. Keep fewer nodes or waves, with panel.select; or allow the time with a large "
                "max_seconds; or give missing='fill', which holds the gaps fixed, and biases dependent terms."
            )

        def mover(prior: Prior) -> Mover | VaryingMover:
            samplers = [parts[label].plain for label in prior.slices]
            guess = Block(prior, dict(zip(prior.slices, samplers, strict=True))).pseudo_fit
            if prior.sds:
                own, (watched,) = rng.spawn(1)[0], (parts[label].watched for label in prior.slices)
                return VaryingMover(prior, guess, samplers[0], width, own, is_exact=False, guessed=watched)
            return Mover(prior, guess, width, rng)

        stand_ins = [
            prior_of(label, own.piece) for label, own in parts.items() if label not in model.formulas
        ]
        movers = list(map(mover, [*priors, *([together(stand_ins)] if stand_ins else [])]))
        self.gaps.start()
        super().__init__(parts, movers, set(model.formulas), rng)

    @property
    def work(self) -> int:
        return super().work + sum(part.answer_sweeps * part.sampler.work for part in self.gaps.parts.values())

    @property
    def _shares(self) -> Float[np.ndarray, " chain"]:
        """The coarse chains are offered more of the gaps, and so show that bias too."""
        is_fine = np.arange(self.width) < num_fine(self.width)
        most = min(MANY_GAPS / len(self.gaps.gaps), 1) ** 0.5 * self.duration / FIRST_STEP
        return np.where(is_fine, most / COARSENESS, most)

    def _begin_step(
        self, number: int, share: float | None, is_rough: bool
    ) -> list[Int[np.ndarray, "gap chain"]]:
        self.gaps.advance(self.coef, self._shares if share is None else np.full(self.width, float(share)))
        return [self.gaps.weights] * (number % STEPS_TO_A_COMPLETION == 0)

    def approach(self) -> None:
        """Effects take their lead only afterwards. On sweeps that are not tuned yet, they could run away."""
        super().approach()
        varying = [own for own in self.movers if isinstance(own, VaryingMover)]
        for mover in varying:  # Beside a slower one, it needs less of a lead to keep up.
            share = mover.slowness / max(own.slowness for own in varying)
            mover.num_repeats = math.ceil(LEAD_OVER_GAPS * mover.slowness * share)

    def forget(self) -> None:
        self.gaps.forget()

    def snapshot(self, label: str) -> Sweeper:
        """On the completion with most ties. One with few may hide how slowly their signs mix."""
        weights = self.gaps.weights
        return self.gaps.parts[label].snapshot(weights[:, np.count_nonzero(weights, axis=0).argmax()])
