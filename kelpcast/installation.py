"""Import-time checks for two installation problems that would otherwise cause obscure errors."""

import atexit
import os
import shutil
import tempfile
from importlib.util import find_spec
from pathlib import Path

_INSTALL_DIRECTORY = Path(__file__).parents[1]


def check_package_shadowing() -> None:
    """Raise ImportError if a user's script shadows one of kelpcast's packages. A data directory cannot."""
    for name in ("habitats", "local_dynamics", "management_areas", "maps", "spatial"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).parents[1].resolve() != _INSTALL_DIRECTORY.resolve():
            raise ImportError(f"{spec.origin} hides kelpcast's own {name} package. Rename it.")


def ensure_numba_cache() -> None:
    """Give numba a temporary cache directory if neither the installation nor the user's home is writable."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~"))  # noqa: PTH111
    existing_ancestor = next(directory for directory in (home, *home.parents) if os.access(directory, os.F_OK))
    if "NUMBA_CACHE_DIR" not in os.environ and not any(
        os.access(path, os.W_OK) for path in (_INSTALL_DIRECTORY / "spatial", existing_ancestor)
    ):
        os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="kelpcast-")
        atexit.register(shutil.rmtree, os.environ["NUMBA_CACHE_DIR"], ignore_errors=True)
