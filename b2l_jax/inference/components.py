"""`components`: a model's components as pytrees, each with the moves that its data call for."""

from functools import partial

from b2l_jax.component.component import Component
from b2l_jax.data.groups import Panels, pooled
from b2l_jax.errors import ModelError
from b2l_jax.inference.block import Block
from b2l_jax.inference.surface.start import choose_moves_at_a_guess
from b2l_jax.model.components import Cut, cut, designs, refuse_varying
from b2l_jax.model.gaps import Gaps, are_shared
from b2l_jax.model.given_priors import resolve
from b2l_jax.model.model import Model
from b2l_jax.model.standard import standard_of
from b2l_jax.runtime import devices
from b2l_jax.runtime.threads import concurrently, single_threaded_blas
from b2l_jax.simulation import choice
from b2l_jax.simulation.choice import as_sweeper, sweeper_for
from b2l_jax.simulation.matrices import with_matrices


def _with_moves(own: Cut) -> Component:
    (prior,), sampler = resolve(None, {own.name: own.design}, {own.name: standard_of(own)}), sweeper_for(own)
    memory = choose_moves_at_a_guess(block := Block(prior, {own.name: sampler}), seed=0)
    return with_matrices(as_sweeper(block.samplers[own.name]), memory)


def components(
    model: Model,
    panel: Panels,
    *,
    sampler: str | None = None,
    missing: str | None = None,
    device: devices.Device = None,
) -> dict[str, Component]:
    """Cut a panel into the independent components of a model, as pytrees.

    Where dyads are dependent, it simulates for a few seconds near the coefficients that fit the data. If
    sweeps of single dyads are trapped there, the component's sweeps also move many dyads at once.

    Args:
        model: The model.
        panel: The data.
        sampler: `"sweep"` or `"matrix"`, as for `fit`. By default the device decides.
        missing: A component holds complete networks. So where the model would read a missing dyad, give
            `"fill"` to hold each at its latest earlier value, or else 0. That biases dependent terms.
        device: Where their functions will run, named as for `fit`. By default JAX's default device.

    Returns:
        A `Component` for each formula of the model, by name.
    """
    cuts = cut(model, panel := pooled(panel))
    refuse_varying(
        designs(model, panel),
        "a component",
        "Give its `sample` a row of coefficients for each transition and a field",
    )
    if missing not in (None, "fill"):
        raise ModelError(f"missing cannot be {missing!r} here. Give 'fill', or leave it out.")
    is_dependent = not all(own.design.is_dyad_independent for own in cuts.values())
    if not missing and len(Gaps.of(model, panel)) and (is_dependent or are_shared(model, panel)):
        raise ModelError(
            "A component holds complete networks, and this model reads the panel's missing dyads. b2l.fit "
            "sums over them. To hold them fixed, which biases dependent terms, give missing='fill'."
        )
    with devices.using(device), choice.using(sampler), single_threaded_blas:
        return dict(
            zip(cuts, concurrently([partial(_with_moves, own) for own in cuts.values()]), strict=True)
        )
