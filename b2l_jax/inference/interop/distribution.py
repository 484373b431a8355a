"""A component's networks as a NumPyro distribution."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int8, PRNGKeyArray
from numpyro import distributions

from b2l_jax.component.component import Component
from b2l_jax.component.loglik import Differentiable
from b2l_jax.errors import ModelError


@dataclass(frozen=True, eq=False)
class Source:
    """What all of a batch share. It is no pytree, so `vmap` and `scan` add no axis to its arrays."""

    component: Component
    surface: Differentiable


class Networks(distributions.Distribution):
    """The networks of one component given its coefficients. Leading axes of `theta` are the batch."""

    arg_constraints = {"theta": distributions.constraints.real_vector}  # noqa: RUF012 (NumPyro's own convention)
    support = distributions.constraints.independent(distributions.constraints.integer_interval(-1, 1), 3)
    pytree_data_fields = ("theta",)
    pytree_aux_fields = ("source", "num_sweeps")

    def __init__(self, theta: Float[ArrayLike, "*batch term"], source: Source, num_sweeps: int) -> None:
        self.theta, self.source, self.num_sweeps = jnp.asarray(theta, float), source, num_sweeps
        if self.theta.shape[-1:] != (len(self.component.terms),):
            raise ModelError(
                f"theta needs a last axis for {', '.join(self.component.terms)}, and has the shape "
                f"{self.theta.shape}."
            )
        super().__init__(self.theta.shape[:-1], self.component.observed.shape)

    @property
    def component(self) -> Component:
        return self.source.component

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """It follows `theta`, to which a transformation may have added axes."""
        return self.theta.shape[:-1]

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Int8[Array, "*shape"]:
        shape = (*sample_shape, *self.batch_shape)
        rows = jnp.broadcast_to(self.theta, (*shape, self.theta.shape[-1])).reshape(-1, self.theta.shape[-1])
        drawn = jax.vmap(self.component.sample, (0, 0, None))(
            jax.random.split(key, len(rows)), rows, self.num_sweeps
        )
        return drawn.reshape(*shape, *self.event_shape)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        """Up to a constant that does not depend on `theta`. It is -inf where a fixed dyad differs."""
        of_data = jnp.vectorize(self.source.surface, signature="(p)->()")(self.theta)
        # The usual case, `obs=component.observed`, needs no counting at each step of a sampler.
        if self._is_observed(value):
            return of_data
        self.component.checked_networks(np.empty(np.shape(value)[-3:], np.int8))
        return of_data + jnp.vectorize(self._log_ratio, signature="(p),(t,n,n)->()")(self.theta, value)

    def _is_observed(self, value: Any) -> bool:
        observed = self.component.observed
        return not isinstance(value, jax.core.Tracer) and np.array_equal(value, observed)

    def _log_ratio(self, theta: Array, y: Array) -> Array:
        """The log of a network's probability over that of the data."""
        own, read = self.component, self.component.checked_networks(y)
        is_possible = (own.allows(read) & (read == y)).all()
        log_ratio = own.log_weights(own.differences(own.pack(read), theta), theta).sum()
        return jnp.where(is_possible, log_ratio, -jnp.inf)
