"""The progress bar of a fit."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial


@contextmanager
def progress_bar(shown: bool, shares: Sequence[float]) -> Iterator[list[Callable[[float], None]]]:
    """One bar for several tasks. Each gets a function to which it reports the fraction that it has done."""
    from tqdm.auto import tqdm

    done, lock = [0.0] * len(shares), threading.Lock()
    layout = "Fitting {percentage:3.0f}%|{bar}| {elapsed} gone, {remaining} left"
    with tqdm(
        total=1.0, disable=not shown, bar_format=layout, smoothing=0.05, mininterval=0.5, leave=False
    ) as bar:

        def report(task: int, fraction: float) -> None:
            with lock:
                done[task] = fraction * shares[task] / sum(shares)
                if sum(done) > 0.01:  # any sooner, the time left would be a wild guess
                    bar.update(min(sum(done), 0.999) - bar.n)

        yield [partial(report, task) for task in range(len(shares))]
