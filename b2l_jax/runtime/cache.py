"""Keeping compiled code on disk."""

import os
from pathlib import Path

import jax


def enable_compilation_cache(folder: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled code on disk, so that the next process starts sooner.

    This sets JAX's own persistent cache for the whole process. Call it before the first fit.

    Args:
        folder: Where to keep it. By default the folder that JAX already uses, else your user cache folder.

    Returns:
        The folder.
    """
    import pooch
    from jax.experimental.compilation_cache import compilation_cache

    path = Path(
        folder or jax.config.values["jax_compilation_cache_dir"] or pooch.os_cache("b2l_jax") / "compiled"
    )
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    return path
