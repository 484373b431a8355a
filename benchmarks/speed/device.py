"""JAX's default device beside the CPU, on a simulated panel."""

from functools import partial

import jax

import b2l_jax as b2l
from benchmarks.common import timed
from benchmarks.speed.scaling import MODEL, random_panel

if __name__ == "__main__":
    devices = ["cpu", jax.default_backend()]
    for num_waves, method in [(3, "surface"), (30, "surface"), (3, "exchange")]:
        options = {"aux_sweeps": 10} if method == "exchange" else {}
        fit = partial(
            b2l.fit, MODEL, random_panel(num_waves, 50, 16), None, method, progress=False, **options
        )
        host, other = ([timed(partial(fit, device=device)) for _ in range(2)] for device in devices)
        first, second = (runs[0][0].summary() for runs in (host, other))
        print(
            f"{num_waves} waves by {method}: {host[1][1].wall:.1f} s on the CPU once compiled, which is "
            f"{host[1][1].wall / other[1][1].wall:.2f} times as long as on {devices[1]}; "
            f"the means differ by up to {(abs(first['mean'] - second['mean']) / first['sd']).max():.2f} sd",
            flush=True,
        )
