"""Pictures of a posterior."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from b2l_jax.analysis.plot.style import BLUE, COLORS, estimated, grid, label_rows, literal
from b2l_jax.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_TRACES = 4
MAX_LAG = 60


def coefficients(fit: Fit) -> Figure:
    """Draw the posterior means with 50% and 95% intervals: a row of panels for each layer, and formation
    beside persistence on one scale.
    """
    terms, draws = estimated(fit), fit.draws
    layers: dict[str, list[str]] = {}
    for name in terms:
        layers.setdefault(name.partition("_")[0], []).extend(terms[name])
    layers = {layer: list(dict.fromkeys(found)) for layer, found in layers.items()}
    figure, axes = grid(len(terms), 2, 5, 0.9 + 0.3 * max(map(len, layers.values())))
    first: dict[str, Axes] = {}
    for ax, name in zip(axes, terms, strict=True):
        layer = name.partition("_")[0]
        rows = [layers[layer].index(term) for term in terms[name]]
        for tail, width in [(0.025, 1.2), (0.25, 4)]:
            ax.hlines(rows, *np.quantile(draws[name], [tail, 1 - tail], axis=0), color=BLUE, linewidth=width)
        ax.plot(draws[name].mean(0), rows, "o", color="white", markeredgecolor="black", markersize=5)
        label_rows(ax, layers[layer])
        ax.set_title(name.replace("_", " "))
        first.setdefault(layer, ax)
        if first[layer] is not ax:
            ax.sharex(first[layer])
            ax.autoscale(axis="x")
    figure.supxlabel("coefficient: mean, 50% and 95% intervals", fontsize=10)
    return figure


def traces(fit: Fit, component: str | None = None) -> Figure:
    """Draw each coefficient's first four chains, beside its autocorrelation averaged over all chains.

    Args:
        fit: The fit.
        component: One component's name. By default all are drawn.
    """
    rows = [
        (name, at, term) for name, terms in estimated(fit, component).items() for at, term in enumerate(terms)
    ]
    figure, axes = grid(2 * len(rows), 2, 5, 1.3)
    for trace, decay, (name, at, term) in zip(axes[::2], axes[1::2], rows, strict=True):
        draws = fit.groups["posterior"][name].values[..., at]
        for chain, color in zip(draws[:MAX_TRACES], COLORS, strict=False):
            trace.plot(chain, color=color, linewidth=0.5, alpha=0.8)
        trace.set_title(f"{name}: {literal(term)}", fontsize=9, loc="left")
        correlation = _autocorrelation(draws)
        decay.bar(np.arange(len(correlation)), correlation, color=BLUE)
        decay.set_ylim(min(-0.1, correlation.min() - 0.05), 1)
    axes[1].set_title("autocorrelation", fontsize=9, loc="left")
    axes[-2].set_xlabel("draw")
    axes[-1].set_xlabel("lag")
    return figure


def _autocorrelation(draws: Float[np.ndarray, "chain draw"]) -> Float[np.ndarray, " lag"]:
    """About the mean of all chains, so that chains that disagree show as correlated."""
    centred, length = draws - draws.mean(), draws.shape[1]
    lags = range(min(MAX_LAG, length // 2) + 1)
    products = np.array([(centred[:, lag:] * centred[:, : length - lag]).mean() for lag in lags])
    return products / products[0] if products[0] else np.ones(len(products))
