"""Running exchange for several blocks in step, keeping the draws, and checkpointing them."""

import hashlib
import json
import os
import time
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from b2l_jax.errors import ModelError
from b2l_jax.inference import exchange
from b2l_jax.inference.block import Block
from b2l_jax.inference.diagnostics import effective_size
from b2l_jax.runtime.files import replacing
from b2l_jax.runtime.threads import concurrently

CHECKPOINT_FORMAT = 1
SECONDS_BETWEEN_CHECKPOINTS = 5.0
TARGET_ESS = 400
STEPS_AT_A_TIME = 4


def default_warmup(blocks: Sequence[Block]) -> int:
    return 100 + 25 * max(block.prior.size for block in blocks)


def default_samples(blocks: Sequence[Block], num_chains: int, thin: int) -> int:
    """A draw is worth about 1 / (9 × the number of terms) of an independent one."""
    steps = 9 * max(block.prior.size for block in blocks) * 1.2 * TARGET_ESS / min(num_chains, 32)
    return max(int(max(steps, 300) / thin), 20)


@dataclass(frozen=True)
class Trace:
    """One block's chains, and their kept draws with the acceptance probability last."""

    state: exchange.State
    kept: tuple[Float[np.ndarray, "chain term+1"], ...] = ()

    @property
    def draws(self) -> Float[np.ndarray, "chain draw term"]:
        return np.stack(self.kept, axis=1)[..., :-1]

    @property
    def acceptance(self) -> Float[np.ndarray, "chain draw"]:
        return np.stack(self.kept, axis=1)[..., -1]


class Population:
    """The chains of several blocks. `traces` is whole at every moment, so a run can stop at any time."""

    def __init__(
        self,
        blocks: Sequence[Block],
        plan: exchange.Plan,
        thin: int,
        checkpoint: str | os.PathLike[str] | None,
    ) -> None:
        self.blocks, self.plan, self.thin = blocks, plan, thin
        self.path = None if checkpoint is None else Path(checkpoint)
        if self.path and not self.path.parent.is_dir():
            raise ModelError(
                f"The checkpoint's folder {str(self.path.parent)!r} does not exist. Create it first."
            )
        if self.path and self.path.exists():
            self.traces = self._read(self.path)
        else:
            self.traces = [
                Trace(state) for state in concurrently([partial(exchange.init, b, plan) for b in blocks])
            ]

    def _advance(self, block: Block, trace: Trace, stop: int) -> Trace:
        state, kept = trace.state, list(trace.kept)
        while state.step < stop:
            state = exchange.step(block, self.plan, state)
            if state.step > self.plan.num_warmup and (state.step - self.plan.num_warmup) % self.thin == 0:
                kept.append(np.c_[state.theta, state.accepted][: self.plan.num_chains])
        return Trace(state, tuple(kept))

    def run(self, num_samples: int | None, report: Callable[[float], None]) -> int:
        """Draw `num_samples`, or else enough for an effective sample of 400. Returns how many."""
        planned = num_samples or default_samples(self.blocks, self.plan.num_chains, self.thin)
        for growth in (1, 1.3, 1.7, 2.2, 3):
            count = int(planned * growth)
            self._run_to(self.plan.num_warmup + count * self.thin, report)
            if num_samples or all(
                effective_size(trace.draws[:, :count]).min() >= TARGET_ESS for trace in self.traces
            ):
                break
        return count

    def _run_to(self, last: int, report: Callable[[float], None]) -> None:
        written = time.monotonic()
        try:
            while (now := self.traces[0].state.step) < last:
                stop, pairs = min(now + STEPS_AT_A_TIME, last), zip(self.blocks, self.traces, strict=True)
                self.traces = concurrently(
                    [partial(self._advance, block, trace, stop) for block, trace in pairs]
                )
                report(stop / last)
                if time.monotonic() > written + SECONDS_BETWEEN_CHECKPOINTS:
                    self._write()
                    written = time.monotonic()
        finally:
            self._write()

    def _identity(self) -> str:
        """A digest of all that the draws depend on."""
        digest = hashlib.sha256(json.dumps([asdict(self.plan), self.thin]).encode())
        for block in self.blocks:
            parts: list[Any] = [
                block.prior.density,
                [type(other).__name__ for other in block.prior.density.others],
            ]
            for name, sampler in block.samplers.items():
                parts += [name, sampler.design.names, sampler.design.decays]
                for transition in sampler.component.transitions:
                    dyads = np.nonzero(transition.free[0])
                    covariates = [covariate(transition, *dyads) for covariate in sampler.design.covariates]
                    parts += [transition.observed, transition.free, covariates, sampler.loadings.sum(2)]
            for leaf in jax.tree.leaves(parts):
                digest.update(
                    leaf.encode() if isinstance(leaf, str) else np.asarray(leaf, np.float32).tobytes()
                )
        return digest.hexdigest()

    def _write(self) -> None:
        if self.path is None:
            return
        arrays: dict[str, Any] = {"format": CHECKPOINT_FORMAT, "identity": self._identity()}
        for number, trace in enumerate(self.traces):
            arrays |= {f"{number}.{name}": value for name, value in asdict(trace.state).items()}
            arrays[f"{number}.kept"] = np.array(trace.kept)
        with replacing(self.path) as draft, draft.open("wb") as file:
            np.savez(file, **arrays)

    def _read(self, path: Path) -> list[Trace]:
        try:
            with np.load(path, allow_pickle=False) as file:
                stored = {name: value if value.ndim else value.item() for name, value in file.items()}
            version, identity = stored["format"], stored["identity"]
        except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
            raise ModelError(
                f"{str(path)!r} exists and is not a checkpoint ({error}). Choose another path."
            ) from None
        if version != CHECKPOINT_FORMAT:
            raise ModelError(
                f"The checkpoint {str(path)!r} has format {version}, from a later b2l_jax. Upgrade."
            )
        if identity != self._identity():
            raise ModelError(
                f"The checkpoint {str(path)!r} is of another run: its model, data, prior, seed or settings "
                "differ. Repeat the original call, or choose another path."
            )
        return [
            Trace(
                exchange.State(
                    **{field.name: stored[f"{number}.{field.name}"] for field in fields(exchange.State)}
                ),
                tuple(stored[f"{number}.kept"]),
            )
            for number in range(len(self.blocks))
        ]
