"""The ratio of true to mapped reef area.

Densities are per true area, so the areas in the outputs include this factor.
"""

import numpy as np
import xarray as xr

from kelpcast.scenario.preparation import PreparedScenario
from spatial.random_streams import draw_scalar_values

_PARAMETER = "reef_area_scale"


def draw_area_scales(study: PreparedScenario) -> np.ndarray:
    """Return the `reef_area_scale` of each replicate, with shape (replicate,)."""
    scales = []
    for streams in study.build_random_streams():
        model = study.model.select_replicate(streams.replicate)
        setting = model.settings[_PARAMETER]
        is_fixed = isinstance(setting, int | float) and _PARAMETER not in model.fitted_draws
        scales.append(
            setting if is_fixed else draw_scalar_values(model, streams.condition_on_fit(model))[0][_PARAMETER]
        )
    return np.array(scales, float)


def scale_reef_areas(results: xr.Dataset, study: PreparedScenario) -> xr.Dataset:
    """Return `results` with each mapped reef area multiplied by the replicates' mean `reef_area_scale`."""
    scale = float(draw_area_scales(study).mean())
    names = [name for name in ("reef_area", "reef_ha", "zone_reef_ha") if name in results and scale != 1]
    return results.assign({name: results[name].copy(data=results[name].values * scale) for name in names})
