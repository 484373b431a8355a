"""The paper's sign terms on four Congresses of the US House, and a long simulation that tests the outcome."""

import numpy as np
import pandas as pd

import b2l_jax as b2l
from b2l_jax.demo import SENATE_MODEL
from b2l_jax.inference.block import blocks_of
from b2l_jax.inference.checks.identification import screen
from benchmarks import common

MODEL = b2l.Model(sign=SENATE_MODEL.formulas["sign_formation"])
NUM_CHAINS, SWEEPS = 32, [1, 10, 25, 50, 100, 200, 400]


def fit() -> dict[str, np.ndarray]:
    panel = common.house()
    result, cost = common.timed(lambda: b2l.fit(MODEL, panel, progress=False))
    print(result, result.methods.iloc[:, 2:], sep="\n")
    print(f"{cost.wall:.0f} s elapsed, {cost.cpu:.0f} s CPU, {common.peak_megabytes():.0f} MB", flush=True)
    return {name: draws[:: len(draws) // NUM_CHAINS][:NUM_CHAINS] for name, draws in result.draws.items()}


def confirm(draws: dict[str, np.ndarray]) -> None:
    """Plain Gibbs chains, one at each draw. Those of a model that fits stay around the observed networks."""
    panel = common.house()
    observed = b2l.statistics(MODEL, panel)
    for name, values in b2l.simulate_statistics(MODEL, panel, draws, NUM_CHAINS, SWEEPS[-1], 1).items():
        total = observed[name].sum("transition")
        gaps = (values - total).sel(sweep=SWEEPS)
        table = (gaps.mean("chain") / gaps.std("chain")).to_pandas().round(1)
        table["positive ties"] = pd.Series({at: common.spread(values.sel(sweep=at)[:, 0]) for at in SWEEPS})
        print(f"\n{name} has {total[0]:.0f} positive ties. The chains' mean less the data, in their sds:")
        print(table.to_string(), flush=True)


def lagged() -> None:
    """No tie of the House changes its sign, so the last sign predicts a lasting tie's perfectly."""
    model = b2l.Model(sign={"persistence": f"{MODEL.formulas['sign_persistence']} + lagged('pos')"})
    (block,) = blocks_of(model, common.house(), None)
    print("\nWith lagged('pos'):", *screen(block, np.random.default_rng(0))[1], sep="\n")


if __name__ == "__main__":
    common.need_shared()
    common.fresh(confirm, common.fresh(fit))
    common.fresh(lagged)
