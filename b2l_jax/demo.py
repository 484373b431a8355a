"""The two models that `b2l demo` fits."""

from b2l_jax.model.model import Model

# The example panel was simulated from this model, at these coefficients.
EXAMPLE_MODEL = Model(
    interaction={"formation": "edges + nodematch('faction')", "persistence": "edges + lagged('pos')"},
    sign="edges + nodematch('faction') + gwesf_pos(0.5) + gwese_neg(0.5)",
)
EXAMPLE_TRUTH = {
    "interaction_formation": [-2.0, 0.5],
    "interaction_persistence": [0.2, 0.8],
    "sign_formation": [-1.2, 1.5, 0.5, -0.3],
    "sign_persistence": [-0.8, 1.2, 0.6, -0.2],
}

# The model of Caimo and Gollini's application, for Congresses 99 to 101.
_SHARED = "edges + nodematch('Party', levels='R') + gwdegree(0.2)"
SENATE_MODEL = Model(
    interaction=f"{_SHARED} + gwesp(0.6)",
    sign=f"{_SHARED} + gwesf_pos(0.6) + gwese_pos(0.6) + gwese_neg(0.6)",
)
