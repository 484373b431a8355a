"""Bayesian inference for dynamic signed networks, in JAX."""

from importlib.metadata import version

from b2l_jax import terms
from b2l_jax.analysis.simulation import forecast, simulate
from b2l_jax.data import Panel, datasets, read_panel
from b2l_jax.errors import B2LWarning, DataError, DataWarning, FitWarning, ModelError
from b2l_jax.inference.findings import Finding
from b2l_jax.inference.fitting import fit
from b2l_jax.inference.result import Fit
from b2l_jax.model.model import Model
from b2l_jax.sampling.devices import enable_compilation_cache
from b2l_jax.sampling.summaries import simulate_statistics, statistics
from b2l_jax.terms.custom import Term, check_term

__version__ = version("b2l-jax")

__all__ = [
    "B2LWarning",
    "DataError",
    "DataWarning",
    "Finding",
    "Fit",
    "FitWarning",
    "Model",
    "ModelError",
    "Panel",
    "Term",
    "check_term",
    "datasets",
    "enable_compilation_cache",
    "fit",
    "forecast",
    "read_panel",
    "simulate",
    "simulate_statistics",
    "statistics",
    "terms",
]
