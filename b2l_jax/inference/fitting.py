"""`fit`: from a model and a panel to a checked posterior."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from b2l_jax.data import Panel
from b2l_jax.errors import ModelError, choices
from b2l_jax.findings import Finding, warn
from b2l_jax.inference.block import Block, Outcome, blocks_of, refuse_curved, with_terms
from b2l_jax.inference.checks.convergence import convergence
from b2l_jax.inference.checks.identification import identification, screen
from b2l_jax.inference.exchange.checkpoint import checked_path
from b2l_jax.inference.methods import ADJUSTED, Options, by_exchange, by_surface
from b2l_jax.inference.record import groups_of
from b2l_jax.model.model import Model, tapered
from b2l_jax.results.fit import Fit
from b2l_jax.runtime import devices
from b2l_jax.runtime.arguments import whole
from b2l_jax.runtime.files import Location
from b2l_jax.runtime.progress import watching
from b2l_jax.runtime.seeds import Seed, as_integer, generator
from b2l_jax.runtime.threads import concurrently, single_threaded_blas

METHODS = ("auto", "surface", "exchange", *ADJUSTED, "variational")
CURVED_METHODS = ("auto", "surface", "exchange")


def fit(
    model: Model,
    panel: Panel,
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
    max_seconds: float | None = None,
    device: devices.Device = None,
) -> Fit:
    """Draw from the posterior, and check whether it can be trusted.

    Args:
        model: The model.
        panel: The data.
        prior: A NumPyro distribution, `"flat"`, or a dict of them by component or term. A scalar
            distribution applies to each coefficient; a vector one spans its component or, given alone,
            all components. The default is Normal(-1, 5) on `edges` and Normal(0, 5) elsewhere.
        method: `"auto"` chooses for each component. `"surface"` samples a simulated likelihood, and
            `"exchange"` is the exchange algorithm. `"variational"` and `"adjusted_pseudo"`, or `"pseudo"`
            for short, are approximations.
        seed: A whole number or a JAX key. It fixes the draws, on any number of cores.
        progress: Whether to show a progress bar.
        num_chains: By default 4. Exchange fills a batch: 32 on a CPU, and 128 on an accelerator.
        num_warmup: Steps of each chain before the first draw. For `"variational"`, the optimiser's steps.
        num_samples: Draws kept from each chain. By default 1,000; exchange runs until the effective
            sample size is 400.
        aux_sweeps: The length of exchange's auxiliary runs. A number is checked, and `"auto"` measures one.
        thin: Keep one step in so many.
        checkpoint: A file in which exchange keeps its state, under `"auto"` too. Repeat the call to
            resume from it.
        device: Where to run: a kind such as `"cpu"` or `"gpu"`, one such as `"gpu:1"`, or a JAX device.
            By default all of JAX's default kind.

    Returns:
        The fit. Each of its findings is also raised as a `FitWarning`. After Ctrl-C, `method="exchange"`
        returns the draws that it has made.
    """
    options = checked_options(method, seed, num_chains, num_warmup, num_samples, aux_sweeps, thin)
    if checkpoint is not None:
        if method not in ("auto", "exchange"):
            raise ModelError(
                "Only exchange takes a checkpoint. Use method='exchange' or 'auto', or leave checkpoint out."
            )
        checked_path(checkpoint)
    model = tapered(model, taper)
    with devices.using(device), watching(progress, max_seconds):
        result = fit_blocks(model, panel, prior, blocks_of(model, panel, prior), options, checkpoint)
    warn(result.findings)
    return result


def checked_options(
    method: str = "auto",
    seed: Seed = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    aux_sweeps: int | str = "auto",
    thin: int = 1,
) -> Options:
    if method not in METHODS:
        raise ModelError(f"Unknown method {method!r}. {choices(method, METHODS)}")
    if aux_sweeps != "auto" and method not in ("auto", "exchange"):
        raise ModelError(
            f"method={method!r} makes no auxiliary runs. Leave aux_sweeps out, or use 'exchange'."
        )
    return Options(
        method,
        as_integer(seed),
        None if num_chains is None else whole("num_chains", num_chains, 1),
        None if num_warmup is None else whole("num_warmup", num_warmup, 0),
        None if num_samples is None else whole("num_samples", num_samples, 1),
        None if aux_sweeps == "auto" else whole("aux_sweeps, unless 'auto',", aux_sweeps, 1),
        whole("thin", thin, 1),
    )


def fit_blocks(
    model: Model,
    panel: Panel,
    prior: Any,
    blocks: Sequence[Block],
    options: Options,
    checkpoint: Any = None,
) -> Fit:
    """`fit` for blocks that are laid out already. It raises no warnings."""
    idle, active = [block for block in blocks if not block.prior.size], with_terms(blocks)
    if options.method not in CURVED_METHODS:
        refuse_curved(active, f"method={options.method!r}")
    if options.method in ADJUSTED and any(block.simulated and block.prior.is_bounded for block in active):
        raise ModelError(
            f"method={options.method!r} moves its draws, and could leave a bounded prior. Use 'variational'."
        )

    with single_threaded_blas:
        screened = concurrently(
            [partial(screen, b, generator(options.seed, b.name, "screen")) for b in active]
        )
        active = [block for block, _ in screened]
        if options.method == "exchange":
            outcomes = by_exchange(active, options, checkpoint)
        else:
            outcomes = by_surface(active, options, checkpoint)
        findings = [
            found
            for (block, early), outcome in zip(screened, outcomes, strict=True)
            for found in _findings(block, outcome, early)
        ]
    outcomes += [Outcome(outcomes[0].draws[..., :0], "none", "it has only offsets") for _ in idle]
    groups = groups_of(model, panel, list(zip(active + idle, outcomes, strict=True)), options)
    return Fit(model=model, panel=panel, prior=prior, findings=findings, groups=groups)


def _findings(block: Block, outcome: Outcome, early: list[Finding]) -> list[Finding]:
    """Those from before the fit, the method's own, and those that the draws show."""
    found = early + outcome.findings
    if not any(old.code == "not_converged" for old in found):
        found += convergence(block, outcome)
    return found + identification(block, outcome.draws.reshape(-1, block.prior.size), found)
