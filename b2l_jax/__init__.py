"""Bayesian inference for dynamic signed networks, in JAX."""

from importlib.metadata import version

from b2l_jax import terms
from b2l_jax.analysis import plot
from b2l_jax.analysis.goodness import gof
from b2l_jax.analysis.interpretation import effects
from b2l_jax.analysis.prediction import score_forecast, tie_probabilities
from b2l_jax.analysis.simulation import forecast, simulate
from b2l_jax.data import Panel, datasets, read_panel, write_panel
from b2l_jax.errors import B2LWarning, DataError, DataWarning, FitWarning, ModelError
from b2l_jax.findings import Change, Finding
from b2l_jax.inference.evidence import compare, log_evidence
from b2l_jax.inference.exchange.step import exchange
from b2l_jax.inference.fitting import fit
from b2l_jax.inference.likelihood import Surface, likelihood
from b2l_jax.inference.mle import mle
from b2l_jax.inference.repair.mending import repair
from b2l_jax.model.model import Model
from b2l_jax.results.fit import Fit, load
from b2l_jax.runtime.cache import enable_compilation_cache
from b2l_jax.runtime.compiler import compiler_options
from b2l_jax.sampling.pure.component import Component, components
from b2l_jax.sampling.summaries import simulate_statistics, statistics
from b2l_jax.studies.result import Study
from b2l_jax.studies.running import study
from b2l_jax.terms.custom import Term, check_term

__version__ = version("b2l-jax")


def __getattr__(name: str) -> type:
    # Importing NumPyro alters the warning filters, so the one class that derives from it is loaded on demand.
    if name == "ExchangeKernel":
        from b2l_jax.inference.interop.kernel import ExchangeKernel

        return ExchangeKernel
    raise AttributeError(f"module 'b2l_jax' has no attribute {name!r}")


__all__ = [
    "B2LWarning",
    "Change",
    "Component",
    "DataError",
    "DataWarning",
    "ExchangeKernel",
    "Finding",
    "Fit",
    "FitWarning",
    "Model",
    "ModelError",
    "Panel",
    "Study",
    "Surface",
    "Term",
    "check_term",
    "compare",
    "compiler_options",
    "components",
    "datasets",
    "effects",
    "enable_compilation_cache",
    "exchange",
    "fit",
    "forecast",
    "gof",
    "likelihood",
    "load",
    "log_evidence",
    "mle",
    "plot",
    "read_panel",
    "repair",
    "score_forecast",
    "simulate",
    "simulate_statistics",
    "statistics",
    "study",
    "terms",
    "tie_probabilities",
    "write_panel",
]
