"""A component's networks as a NumPyro distribution."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int8, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from b2l_jax.errors import ModelError
from b2l_jax.sampling.loglik import Differentiable
from b2l_jax.sampling.pure.component import Component


class Networks(Distribution):
    """The networks of one component given its coefficients. Leading axes of `theta` are the batch."""

    arg_constraints = {"theta": constraints.real_vector}  # noqa: RUF012 (NumPyro's own convention)
    support = constraints.independent(constraints.integer_interval(-1, 1), 3)
    pytree_data_fields = ("theta", "component", "surface")
    pytree_aux_fields = ("num_sweeps",)

    def __init__(
        self,
        theta: Float[ArrayLike, "*batch term"],
        component: Component,
        surface: Differentiable,
        num_sweeps: int,
    ) -> None:
        self.theta = jnp.asarray(theta, float)
        if self.theta.shape[-1:] != (len(component.terms),):
            raise ModelError(
                f"theta needs a last axis for {', '.join(component.terms)}, and has the shape "
                f"{self.theta.shape}."
            )
        self.component, self.surface, self.num_sweeps = component, surface, num_sweeps
        super().__init__(self.theta.shape[:-1], component.observed.shape)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Int8[Array, "*shape"]:
        shape = (*sample_shape, *self.batch_shape)
        rows = jnp.broadcast_to(self.theta, (*shape, self.theta.shape[-1])).reshape(-1, self.theta.shape[-1])
        drawn = jax.vmap(self.component.sample, (0, 0, None))(
            jax.random.split(key, len(rows)), rows, self.num_sweeps
        )
        return drawn.reshape(*shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        """Up to a constant that does not depend on `theta`. It is -inf where a fixed dyad differs."""
        of_data = jnp.vectorize(self.surface, signature="(p)->()")(self.theta)
        # The usual case, `obs=component.observed`, needs no counting at each step of a sampler.
        if self._is_observed(value):
            return of_data
        self.component.checked_networks(np.empty(np.shape(value)[-3:], np.int8))
        return of_data + jnp.vectorize(self._log_ratio, signature="(p),(t,n,n)->()")(self.theta, value)

    def _is_observed(self, value: Any) -> bool:
        observed = self.component.observed
        if isinstance(value, jax.core.Tracer) or isinstance(observed, jax.core.Tracer):
            return value is observed
        return np.array_equal(value, observed)

    def _log_ratio(self, theta: Array, y: Array) -> Array:
        """The log of a network's probability over that of the data."""
        stack, read = self.component.stack, self.component.checked_networks(y)
        is_possible = (self.component.allows(read) & (read == y)).all()
        return jnp.where(
            is_possible, stack.log_weights(stack.differences(stack.pack(read), theta), theta).sum(), -jnp.inf
        )
