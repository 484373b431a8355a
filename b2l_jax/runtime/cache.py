"""Keeping compiled programs on disk. Whatever goes wrong here costs time, and nothing else."""

import copyreg
import hashlib
import os
import pickle
import stat
import sys
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from b2l_jax.errors import ModelError
from b2l_jax.runtime.files import replacing

FOLDER_VARIABLE, SIZE_VARIABLE = "B2L_CACHE_DIR", "B2L_CACHE_MB"
# A program takes some hundred kilobytes, so this keeps those of several hundred models.
DEFAULT_MEGABYTES = 256
SUFFIX = ".program"
CHECKSUM_BYTES = hashlib.sha256().digest_size


def user_folder() -> Path:
    """The library's place in the user's cache folder."""
    from platformdirs import user_cache_path

    return user_cache_path("b2l_jax", appauthor=False)


def _limit() -> float:
    given = os.environ.get(SIZE_VARIABLE) or str(DEFAULT_MEGABYTES)
    if not given.replace(".", "", 1).isdecimal():
        raise ModelError(
            f"{SIZE_VARIABLE} is {given!r}. Set it to a number of megabytes, or to 0 for no cache."
        )
    return float(given) * 2**20


def _is_private(status: os.stat_result) -> bool:
    """A program is code, so one that another user could have written is never loaded."""
    if sys.platform == "win32":  # Its access lists are not in a file's mode. A profile is private by default.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _folder() -> Path | None:
    if not _limit():
        return None
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get(FOLDER_VARIABLE) or user_folder()).expanduser() / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder.stat()):
            return folder
    return None


def load(key: str, device: Any) -> Any:
    """The program that is stored under this key, or None."""
    from jax.experimental.serialize_executable import deserialize_and_load

    if (folder := _folder()) is None:
        return None
    with suppress(Exception):  # The format is experimental, and its errors are of many kinds.
        path = folder / (key + SUFFIX)
        with path.open("rb") as file:
            private, checksum, content = (
                _is_private(os.fstat(file.fileno())),
                file.read(CHECKSUM_BYTES),
                file.read(),
            )
        if private and checksum == hashlib.sha256(content).digest():
            code, inputs, outputs = pickle.loads(zlib.decompress(content))
            program = deserialize_and_load(code, inputs, outputs, device.client, [device])
            with suppress(OSError):
                path.touch()  # so that it is among the last to be dropped
            return program
    return None


def store(key: str, program: Any) -> None:
    from jax.experimental.layout import Layout
    from jax.experimental.serialize_executable import serialize

    if (folder := _folder()) is None:
        return
    with suppress(Exception):
        # jax 0.12.1 knows this marker by identity, and a loop would refuse results that bear a copy of it.
        copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))
        content = zlib.compress(pickle.dumps(serialize(program)), level=1)
        with replacing(folder / (key + SUFFIX)) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.chmod(0o600)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Drop the programs that were used longest ago, down to the limit."""
    files = [(path.stat(), path) for path in folder.glob("*" + SUFFIX)]
    room = _limit()
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        room -= status.st_size
        if room < 0:
            path.unlink(missing_ok=True)


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path | str:
    """Keep your own compiled JAX code on disk. The library keeps its own without this call.

    This sets JAX's persistent cache for the whole process, which serves your `jit` and NumPyro's samplers.

    Args:
        folder: Where to keep it: a path, or an address such as `gs://bucket/cache`. By default the folder
            that JAX already uses, else your user cache folder.

    Returns:
        The folder as a path, or the address as text.
    """
    from jax.experimental.compilation_cache import compilation_cache

    given = os.fspath(folder or jax.config.values["jax_compilation_cache_dir"] or user_folder() / "compiled")
    place = given if "://" in given else Path(given).expanduser()
    jax.config.update("jax_compilation_cache_dir", str(place))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    return place
