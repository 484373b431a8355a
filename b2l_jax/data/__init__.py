"""Panels of signed networks, and the ways to read them."""

from b2l_jax.data.codes import UNKNOWN
from b2l_jax.data.panel import Panel

__all__ = ["UNKNOWN", "Panel"]
