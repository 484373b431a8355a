"""The paper's sign terms on four Congresses of the US House, and a long simulation that tests the outcome."""

import numpy as np

import b2l_jax as b2l
from b2l_jax.demo import SENATE_MODEL
from benchmarks import common

FORMULA = str(SENATE_MODEL.formulas["sign_formation"])
MODEL = b2l.Model(sign=FORMULA)


def fit() -> dict[str, np.ndarray]:
    panel = common.house()
    result, cost = common.timed(lambda: b2l.fit(MODEL, panel, progress=False))
    print(result, result.methods.iloc[:, 2:], sep="\n")
    print(
        f"{cost.wall:.0f} s elapsed, {cost.cpu:.0f} s CPU, peak {common.peak_megabytes():.0f} MB", flush=True
    )
    return {name: draws[:: len(draws) // 32][:32] for name, draws in result._draws().items()}


def confirm(draws: dict[str, np.ndarray], num_sweeps: int = 200) -> None:
    panel = common.house()
    observed, simulated = (
        b2l.statistics(MODEL, panel),
        b2l.simulate_statistics(MODEL, panel, draws, 32, num_sweeps, 1),
    )
    for name, values in simulated.items():
        total, ends = observed[name].sum("transition").values, values.values[:, -1]
        print(f"{name}, {num_sweeps} sweeps at 32 draws: observed {total.round()}")
        z = ((total - ends.mean(0)) / ends.std(0)).round(1)
        print(f"  positive ties: {common.spread(ends[:, 0])}; z of each statistic: {z}")


if __name__ == "__main__":
    common.need_shared()
    common.fresh(confirm, common.fresh(fit))
