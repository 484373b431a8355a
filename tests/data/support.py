import numpy as np


def ties_of(panel):
    """Each wave's ties and missing dyads, as words such as "a>b+", "a>b-" and "a>b?"."""
    found = {wave: set() for wave in panel.waves}
    for wave, source, target, sign in panel.to_frame().fillna({"sign": 0}).itertuples(index=False):
        ends = (source, target) if panel.directed else sorted((source, target), key=str)
        found[wave].add(f"{ends[0]}>{ends[1]}{'-?+'[sign + 1]}")
    return {wave: " ".join(sorted(ties)) for wave, ties in found.items()}


def matrix_text(y):
    return "\n".join(" ".join(map(str, row)) for row in np.asarray(y))
