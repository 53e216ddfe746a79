"""Variance-based global sensitivity indices, computed with SALib."""

import warnings
from collections.abc import Callable, Mapping
from typing import Literal

import numpy as np
import pandas as pd
from SALib.analyze import fast, sobol
from SALib.sample import fast_sampler
from SALib.sample import sobol as sobol_sampler

from habitats.errors import InputError, emit_warning
from kelpcast.reporting.charts import Panel
from local_dynamics.parameters import Range

SensitivityMethod = Literal["efast", "sobol"]
Model = Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]

MIN_SAMPLES = 65  # SALib's minimum
MAX_SAMPLES = 20_000
DUMMY_FACTOR = "(dummy)"
_MAX_PLOTTED_FACTORS = 12


def compute_min_efast_samples(factor_count: int) -> int:
    """Return the smallest sample size at which eFAST gives each factor, and the dummy, a distinct frequency."""
    return 64 * factor_count + 1


def compute_sensitivity_indices(
    model: Model, ranges: Mapping[str, Range], method: SensitivityMethod, samples: int, seed: int
) -> pd.DataFrame:
    """Compute first-order and total indices by output and factor, sorted by descending total index.

    A dummy factor that `model` never receives measures the noise floor of the indices.

    Args:
        model: Maps factor values to output values, each with shape (point_count,).
        ranges: The bounds of each factor's uniform distribution.
        method: Extended FAST (Saltelli, Tarantola and Chan 1999), or Sobol' indices.
        samples: The sample size per factor, rounded up to a power of two for Sobol' indices.
    """
    if not MIN_SAMPLES <= samples <= MAX_SAMPLES:
        raise InputError(
            f"--samples {samples}: must be from {MIN_SAMPLES} to {MAX_SAMPLES}. Fewer give "
            "wrong indices with no sign of it."
        )
    if method == "efast" and samples < (min_samples := compute_min_efast_samples(len(ranges))):
        emit_warning(
            f"With {len(ranges) + 1} factors eFAST needs {min_samples:,} samples. With {samples} it "
            "repeats frequencies, so its indices and ranks may be wrong. Raise --samples."
        )
    names = [*ranges, DUMMY_FACTOR]
    problem = {"num_vars": len(names), "names": names, "bounds": [*ranges.values(), (0, 1)]}
    if method == "efast":
        # SALib 1.5.1 treats a seed of 0 as unseeded. Later versions give the same draws for 0 and [0].
        points = fast_sampler.sample(problem, samples, seed=seed or [0])
    else:
        power_of_two = 1 << (samples - 1).bit_length()
        points = sobol_sampler.sample(problem, power_of_two, calc_second_order=False, seed=seed)
    tables = {}
    for output, values in model(dict(zip(ranges, points.T, strict=False))).items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # eFAST warns about confidence intervals, which are unused
            if method == "efast":
                indices_by_order = fast.analyze(problem, values, num_resamples=2, seed=seed)
            else:
                indices_by_order = sobol.analyze(problem, values, False, num_resamples=2, seed=seed)
        table = pd.DataFrame({"factor": names, "first_order": indices_by_order["S1"], "total": indices_by_order["ST"]})
        tables[output] = table.sort_values("total", ascending=False)
    return pd.concat(tables, names=["output"]).reset_index(0).reset_index(drop=True)


def build_ranking_panel(title: str, table: pd.DataFrame) -> Panel:
    """Build a bar chart of the leading factors and the dummy factor."""
    top_factors = table[(np.arange(len(table)) < _MAX_PLOTTED_FACTORS) | (table["factor"] == DUMMY_FACTOR)].set_index(
        "factor"
    )
    bars = {"Total": top_factors["total"].to_dict(), "First order": top_factors["first_order"].to_dict()}
    return Panel(title.replace("_", " "), "Share of variance", bars=bars)
