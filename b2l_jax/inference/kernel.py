"""The documented path of `ExchangeKernel`."""

from b2l_jax.inference.interop.kernel import ExchangeKernel

__all__ = ["ExchangeKernel"]
