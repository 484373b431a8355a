"""Bayesian inference for dynamic signed networks, in JAX."""

from importlib.metadata import version

from b2l_jax import terms
from b2l_jax.data import Panel
from b2l_jax.errors import B2LWarning, DataError, DataWarning, FitWarning, ModelError
from b2l_jax.model.model import Model
from b2l_jax.sampling.devices import enable_compilation_cache
from b2l_jax.sampling.summaries import simulate_statistics, statistics
from b2l_jax.terms.custom import Term, check_term

__version__ = version("b2l-jax")

__all__ = [
    "B2LWarning",
    "DataError",
    "DataWarning",
    "FitWarning",
    "Model",
    "ModelError",
    "Panel",
    "Term",
    "check_term",
    "enable_compilation_cache",
    "simulate_statistics",
    "statistics",
    "terms",
]
