"""Forecast urchin barrens along a coast.

The names in `__all__`, the command line and the scenario keys are the public interface. Every
submodule, and the other top-level packages, may change between versions.
"""

from kelpcast import installation
from kelpcast.version import __version__
lazy from kelpcast.api.alternative_models import abalone, threshold
lazy from kelpcast.api.checks import check
lazy from kelpcast.api.fits import assess, calibrate, score
lazy from kelpcast.api.forecasts import open_results, run
lazy from kelpcast.api.plans import compare, cull, plan
lazy from kelpcast.api.reefs import reef
lazy from kelpcast.api.survey_design import monitor
lazy from kelpcast.api.updates import update
lazy from kelpcast.api.workbench import Workbench
lazy from kelpcast.forecast.input_check import Check
lazy from kelpcast.planning.outcome import Outcome
lazy from kelpcast.reporting.analysis import Analysis

installation.check_package_shadowing()
installation.ensure_numba_cache()

from habitats.errors import InputError  # noqa: E402

__all__ = [
    "Analysis",
    "Check",
    "InputError",
    "Outcome",
    "Workbench",
    "__version__",
    "abalone",
    "assess",
    "calibrate",
    "check",
    "compare",
    "cull",
    "monitor",
    "open_results",
    "plan",
    "reef",
    "run",
    "score",
    "threshold",
    "update",
]


def __dir__() -> list[str]:
    return __all__
