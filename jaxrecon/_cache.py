"""JAX's persistent cache, set up so that a repeated command starts sooner."""

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax

_CACHE_WARNING = r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'"


def keep_compiled_code() -> None:
    """Change the process's settings, so only the command line calls this."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := _folder()) is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    show = warnings.showwarning

    def mend(message: Any, *details: Any, **options: Any) -> None:
        # A kill or a full disk leaves half an entry, which JAX warns of and never replaces.
        if not (damaged := re.match(_CACHE_WARNING, str(message))):
            return show(message, *details, **options)
        for entry in folder.glob(f"{damaged[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = mend


def _folder() -> Path | None:
    """The user's own, since compiled code is loaded from it. None if it cannot be written."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrecon"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None
