"""Numba decorators whose disk cache is keyed by a digest of the source and its transitive imports.

Numba invalidates its cache only when a function's own file changes. Without the digest, stale machine code would
run after a constant or callee in another file changed, as in an upgrade.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit

_njit: Any = njit  # numba's type stubs omit some options

_ROOT = Path(__file__).parents[1]
_IMPORT_PATTERN = re.compile(r"(?m)^\s*(?:lazy )?(?:import ([\w.]+)|from ([\w.]+) import (\([^)]*\)|.*))")
_PROJECT_PACKAGES = ("habitats", "kelpcast", "local_dynamics", "management_areas", "spatial")


@cache
def _read_source_and_imports(module: str) -> tuple[bytes, list[str]]:
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    source = path.read_bytes() if module.split(".")[0] in _PROJECT_PACKAGES and path.is_file() else b""
    imported = []
    for imported_module, package, names in _IMPORT_PATTERN.findall(source.decode()):
        imported += [imported_module or package, *(f"{package}.{member}" for member in re.findall(r"\w+", names))]
    return source, [name for name in imported if name.split(".")[0] in _PROJECT_PACKAGES]


@cache
def compute_source_digest(module: str) -> str:
    """Hash the source of `module` and of every project module that it imports, directly or transitively."""
    visited: set[str] = set()
    pending = [module]
    while pending:
        name = pending.pop()
        if name not in visited:
            visited.add(name)
            pending += _read_source_and_imports(name)[1]
    sources = b"".join(_read_source_and_imports(name)[0] for name in sorted(visited))
    return hashlib.sha256(sources).hexdigest()[:16]


def compile_cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return an `njit` decorator that releases the GIL and caches to disk.

    Numba names its cache files by `__qualname__`, so the source digest is appended to it.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ = f"{function.__name__}_{compute_source_digest(function.__module__)}"
        return _njit(cache=True, nogil=True, no_cfunc_wrapper=True, **options)(function)

    return decorate


def compile_inline(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return an `njit` decorator for a function that is called only from compiled code.

    LLVM inlines the function, which compiles much faster than numba's own inlining. The function only borrows arrays,
    so reference counting is disabled.
    """
    minimal_options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return _njit(error_model="numpy", **{"forceinline": True} | minimal_options | options)
