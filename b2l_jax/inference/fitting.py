"""`fit`: from a model and a panel to a checked posterior."""

from dataclasses import replace
from typing import Any

from b2l_jax.data.groups import Panels, pooled
from b2l_jax.errors import ModelError
from b2l_jax.findings import warn
from b2l_jax.inference.block import blocks_of
from b2l_jax.inference.exchange.checkpoint import checked_path, scales_prior
from b2l_jax.inference.methods import checked_options
from b2l_jax.inference.record import fit_blocks
from b2l_jax.inference.repair.mending import mended
from b2l_jax.model.components import designs, refuse_varying
from b2l_jax.model.gaps import integrates
from b2l_jax.model.model import Model, on_levels, tapered
from b2l_jax.results.fit import Fit
from b2l_jax.runtime import devices
from b2l_jax.runtime.files import Location
from b2l_jax.runtime.progress import watching
from b2l_jax.runtime.seeds import Seed
from b2l_jax.simulation import choice


def fit(
    model: Model,
    panel: Panels,
    prior: Any = None,
    method: str = "auto",
    seed: Seed = 0,
    progress: bool = True,
    *,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    aux_sweeps: int | str = "auto",
    thin: int = 1,
    checkpoint: Location | None = None,
    taper: Any = None,
    missing: str = "integrate",
    max_seconds: float | None = None,
    device: devices.Device = None,
    sampler: str | None = None,
) -> Fit:
    """Draw from the posterior, and check whether it can be trusted.

    Args:
        model: The model.
        panel: The data: a panel, or a dict of them by group.
        prior: A NumPyro distribution, `"flat"`, or a dict of them by component or term. A scalar
            distribution applies to each coefficient; a vector one spans its component or, given alone,
            all components. The default is Normal(-1, 5) on `edges` and Normal(0, 5) elsewhere, with any
            numeric covariate taken as centred and in units of its sd. The sd of a varying coefficient is
            named as in the summary, or by `"sd"` for all. Its default is HalfNormal(1).
        method: `"auto"` chooses for each component. `"surface"` samples a simulated likelihood,
            `"langevin"` follows a simulated gradient and suits many coefficients, and `"exchange"` is the
            exchange algorithm. `"variational"` and `"adjusted_pseudo"` are approximations.
        seed: A whole number or a JAX key. It fixes the draws, on any number of cores.
        progress: Whether to show a progress bar or, off a terminal, a line for each stage.
        num_chains: By default 4. Exchange fills a batch: 32 on a CPU, and 128 on an accelerator.
        num_warmup: Steps of each chain before the first draw. For `"variational"`, the optimiser's steps.
        num_samples: Draws kept from each chain. By default 1,000; exchange runs until the effective
            sample size is 400.
        aux_sweeps: The sweeps that each step of exchange or of `"langevin"` simulates. A number is checked,
            and `"auto"` measures one.
        thin: Keep one step in so many.
        checkpoint: A file in which exchange keeps its state. Repeat the call to resume from it. With one,
            `"auto"` turns to exchange, and not to Langevin steps, where a surface cannot be trusted.
        taper: Fit a tapered model, which resists degeneracy: its `r`, such as 2, or a dict of them by
            component. `"auto"` tapers only the components that fail a check, each as little as passes.
        missing: `"integrate"` sums over missing dyads. Where they matter to several networks, they are drawn
            with the coefficients, by Langevin steps whatever the method. `"fill"` holds each at its latest
            earlier value, or else 0.
        max_seconds: Stop after about this long. A compilation under way is finished first.
        device: Where to run: a kind such as `"cpu"` or `"gpu"`, one such as `"gpu:1"`, or a JAX device.
            By default a model of large, dense networks runs on all of JAX's default kind, and any other on
            the CPU, which is quicker for it.
        sampler: How networks are simulated. `"sweep"` updates one dyad after another, which suits a CPU.
            `"matrix"` offers all dyads a change at once, which suits an accelerator. By default the device
            decides, and a large sparse network is walked on the CPU.

    Returns:
        The fit. Each of its findings is also raised as a `FitWarning`. After Ctrl-C or `max_seconds`,
        it holds what there was, with a finding.
    """
    options = checked_options(method, seed, num_chains, num_warmup, num_samples, aux_sweeps, thin)
    if checkpoint is not None:
        if method not in ("auto", "exchange"):
            raise ModelError(
                "Only exchange takes a checkpoint. Use method='exchange' or 'auto', or leave checkpoint out."
            )
        checked_path(checkpoint)
    is_auto = isinstance(taper, str) and taper == "auto"
    model = on_levels(model, panel := pooled(panel))
    if checkpoint is not None:
        refuse_varying(designs(model, panel), "a run with a checkpoint")
    model = model if is_auto else tapered(model, taper)
    integrate = integrates(model, panel, missing)
    with (
        choice.using(sampler),
        devices.using(choice.device_for(model, panel, device)),
        watching(progress, max_seconds),
    ):
        blocks = blocks_of(model, panel, prior, integrate=integrate, scales_prior=scales_prior(checkpoint))
        result = fit_blocks(model, panel, prior, blocks, options, checkpoint)
        if is_auto:
            shape = result.groups["posterior"].sizes
            same_shape = replace(options, num_chains=shape["chain"], num_samples=shape["draw"])
            result = mended(result, same_shape, tapers_only=True)
    warn(result.findings)
    return result
