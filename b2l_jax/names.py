"""The words that arguments take. They are here so that the command line can list them without loading JAX."""

LAYERS = ("interaction", "sign", "joint")
PROCESSES = ("formation", "persistence")
DYNAMICS = ("separable", "markov", "static")
CONVENTIONS = ("paper", "bstergm")
MISSING = ("integrate", "fill")

# "pseudo" is another name for the first.
ADJUSTED = ("adjusted_pseudo", "pseudo")
APPROXIMATE = (*ADJUSTED, "variational")
CURVED_METHODS = ("auto", "surface", "exchange")
METHODS = (*CURVED_METHODS, *APPROXIMATE)
