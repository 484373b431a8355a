"""Which simulator serves a component, and on which device."""

import contextvars
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from b2l_jax.data import Panel
from b2l_jax.errors import ModelError, choices
from b2l_jax.model import components
from b2l_jax.model.components import Cut
from b2l_jax.model.model import Model
from b2l_jax.names import SAMPLERS
from b2l_jax.network import leg_names
from b2l_jax.runtime import devices
from b2l_jax.samplers.layout import Mask, Shape, counts_partners
from b2l_jax.simulation.laid_out import UPDATE_OVERHEAD
from b2l_jax.simulation.sharing import shared_shapes
from b2l_jax.simulation.simulator import Coef, Simulator
from b2l_jax.simulation.sweeper import Sweeper
from b2l_jax.simulation.walker import Walker, supports, work_of

# A Gibbs sweep mixes better than the walk, and its chains swap, so the walk must cost this many times less.
ADVANTAGE = 2.5
# Below this work a sweep takes so little time that the walk's gain would not pay for its own compilation.
LEAST_WORK = 10**6
# Past this work, the few hundred sweeps of a fit with moves of many dyads would take over ten minutes.
MOST_WORK = 2 * 10**7
# Sweeps keep some 500 bytes for each dyad that can hold a tie, for a batch's rows, random numbers and
# sums. These are the dyads at which that passes 1 GB and 10 GB.
MANY_DYADS, MAX_DYADS = 2 * 10**6, 2 * 10**7
# The walk cannot rewire. While no more than this share of the nodes sit at a bound, it mixes all the same.
MOST_AT_A_BOUND = 0.5
# The matrix step keeps some 10 kB for each entry of a batch's matrices. These are the entries of 20 GB.
MOST_ENTRIES = 2 * 10**6
# Its cost grows with the cube of the nodes, and the walk's with the ties. By the count of their operations,
# an accelerator loses its lead over a CPU's walk at about so many nodes. That has not been measured.
MOST_NODES_OF_A_SPARSE_MATRIX = 500
# With the work of a sweep at 10**6, an H100 took twice as long as its host's CPU, and at 9 * 10**6 it was
# level or quicker. Each transition must have this much for a fit to go there unasked.
LEAST_WORK_OF_AN_ACCELERATOR = 5 * 10**6
# To size a walk for given coefficients, so many chains run so many sweeps at a time, until their ties grow by
# less than this factor.
NUM_PILOTS, PILOT_SWEEPS, PILOT_GROWTH = 2, 8, 1.2

_asked: contextvars.ContextVar[str | None] = contextvars.ContextVar("sampler", default=None)


@contextmanager
def using(sampler: str | None) -> Iterator[None]:
    """Simulate with this sampler, here and in the tasks started from here. With None, the device decides."""
    if sampler is not None and sampler not in SAMPLERS:
        raise ModelError(f"Unknown sampler {sampler!r}. {choices(sampler, SAMPLERS)}")
    token = _asked.set(sampler)
    try:
        yield
    finally:
        _asked.reset(token)


def _num_nodes(cut: Cut) -> int:
    return max(len(transition.nodes) for transition in cut.transitions)


def _takes_matrix_steps(cut: Cut) -> bool:
    fits = len(cut.transitions) * _num_nodes(cut) ** 2 <= MOST_ENTRIES
    return _asked.get() == "matrix" if _asked.get() else devices.is_accelerator() and fits


def _num_dyads(cut: Cut) -> int:
    possible = sum(np.count_nonzero(each.free[0] | (each.observed[0] != 0)) for each in cut.transitions)
    return int(possible) // (1 if cut.directed else 2)


def sweep_work(cut: Cut) -> float:
    """About what `Sweeper.work` would be, without laying the networks out."""
    work = 0.0
    for transition in cut.transitions:
        possible = transition.free[0] | (transition.observed[0] != 0)
        partners = possible.sum(1).max(initial=0) * len(leg_names(cut.directed)) * counts_partners(cut)
        work += np.count_nonzero(transition.free) / (1 if cut.directed else 2) * (UPDATE_OVERHEAD + partners)
    return work


def can_be_swept(cut: Cut) -> bool:
    """Whether sweeps could stand in for a walk."""
    return sweep_work(cut) <= MOST_WORK and _num_dyads(cut) <= MANY_DYADS


def sweeper_for(
    cut: Cut, shape: Shape | None = None, keeps_tally: bool = False, watched: Sequence[Mask] = ()
) -> Sweeper:
    """Dense networks, which exchange and the pure functions need. Too large a component is refused."""
    if (count := _num_dyads(cut)) > MAX_DYADS:
        raise ModelError(
            f"{cut.name} has {count:,} dyads, and Gibbs sweeps of more than {MAX_DYADS:,} do not fit in "
            "memory. "
            "The default fit needs none for interaction terms on ties and degrees with fixed decays. "
            "Else keep fewer nodes or waves, with panel.select."
        )

    def laid_out(own: Cut, shape: Shape | None) -> Sweeper:
        sampler = Sweeper(own, shape, watched, keeps_tally)
        return sampler.with_paces() if _takes_matrix_steps(own) else sampler

    sampler = laid_out(cut, shape)
    # In the same shape, the missing dyads need no compilation of their own.
    return sampler.with_given(laid_out(given, sampler.shape)) if (given := cut.given) else sampler


def _needs_rewirings(cut: Cut) -> bool:
    shares = (bound.share_at_limit(each) for bound in cut.design.bounds for each in cut.transitions)
    return bool(cut.design.total) or max(shares, default=0) > MOST_AT_A_BOUND


def is_walked(cut: Cut) -> bool:
    """Whether the walk over ties is much quicker than sweeps, or they would take too much memory."""
    is_for_matrices = _takes_matrix_steps(cut) and _num_nodes(cut) <= MOST_NODES_OF_A_SPARSE_MATRIX
    if _asked.get() or is_for_matrices or not supports(cut) or _needs_rewirings(cut):
        return False
    return _walk_pays(cut, sum(work_of(cut, transition) for transition in cut.transitions))


def device_for(model: Model, panel: Panel, asked: devices.Device) -> devices.Device:
    """The CPU for a fit that an accelerator would only slow down, unless the user has chosen."""
    if asked is not None or _asked.get() == "matrix" or not devices.can_leave_accelerator():
        return asked

    def gains(cut: Cut) -> bool:
        is_large = sweep_work(cut) > LEAST_WORK_OF_AN_ACCELERATOR * len(cut.transitions)
        is_stepped = _takes_matrix_steps(cut) and not is_walked(cut)
        return is_large and is_stepped and not cut.design.is_dyad_independent

    return None if any(map(gains, components.cut(model, panel).values())) else "cpu"


def _walk_pays(cut: Cut, work: float) -> bool:
    is_quicker = not cut.design.is_dyad_independent and sweep_work(cut) > max(ADVANTAGE * work, LEAST_WORK)
    return is_quicker or _num_dyads(cut) > MANY_DYADS


def walker_at(cut: Cut, coef: Coef, rng: np.random.Generator) -> Walker | None:
    """A walker that is sized for the networks at these coefficients; or None, if they are too dense."""
    walker, run = Walker(cut), None
    rows = coef[np.linspace(0, len(coef) - 1, min(len(coef), NUM_PILOTS)).astype(int)]
    while _walk_pays(cut, walker.work):
        run = walker.run(rows, rng, thin=PILOT_SWEEPS, previous=run)
        if (count := walker.most_ties(run)) <= PILOT_GROWTH * walker.num_ties:
            return None if walker.is_outgrown(run) else walker
        walker = walker.for_ties(count)
    return None


def simulator_for(cut: Cut, shape: Shape | None = None) -> Simulator:
    return Walker(cut) if is_walked(cut) else sweeper_for(cut, shape)


def as_sweeper(simulator: Simulator) -> Sweeper:
    return simulator if isinstance(simulator, Sweeper) else sweeper_for(simulator.cut)


def shapes_for(cuts: Mapping[str, Cut]) -> dict[str, Shape]:
    """Shapes that small components can share. For a large one, compiling is the lesser cost."""
    return shared_shapes({name: cut for name, cut in cuts.items() if sweep_work(cut) <= LEAST_WORK})
