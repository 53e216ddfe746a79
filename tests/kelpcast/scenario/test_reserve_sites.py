"""A survey site represents only reef with the same reserve status."""

import numpy as np
import pandas as pd
import pytest
import shapely
import toy

from kelpcast.observations.surveys import build_planned_surveys, read_surveys
from kelpcast.scenario.preparation import prepare_scenario
from management_areas.rule_types import Reserve

pytestmark = pytest.mark.usefixtures("toy_coast")


def prepare_with_sites(reserve_first_year, **changes):
    """The first site is in a reserve 300 m long, and the second is 100 m outside it."""
    points = toy.build_frame(
        *(shapely.centroid(toy.build_box(100, north_m, 200, north_m + 1)) for north_m in (1250, 1500))
    )
    lon_lat = points.to_crs(4326).get_coordinates().to_numpy()
    sites = pd.DataFrame(lon_lat, columns=["longitude", "latitude"]).assign(year=2025, urchins_per_m2=[0.1, 2.0])
    sites.to_csv("sites.csv", index=False)
    reserves = [
        {"file": toy.write_vector("small.geojson", toy.build_box(-50, 1100, 900, 1400)), "from": reserve_first_year}
    ]
    scenario = toy.build_scenario(reserves=reserves if reserve_first_year else [], calibration={"surveys": "sites.csv"})
    return prepare_scenario(scenario | changes), lon_lat


def read_sites(study):
    return read_surveys(study.scenario.calibration.surveys, study, study.messages)


def test_site_weights_cover_only_reef_with_same_reserve_status():
    study, lon_lat = prepare_with_sites(2025)
    zone = study.model.rules.select_by_type(Reserve)[0].zone
    for surveys in read_sites(study), build_planned_surveys(study, lon_lat, [2030], 50):
        order = np.argsort(surveys.xy_m[:, 1])
        np.testing.assert_allclose(surveys.weights.toarray()[order][:, zone].sum(axis=1), [1, 0])


def test_reserve_after_last_survey_does_not_change_site_weights():
    with_reserve, without_reserve = prepare_with_sites(2030)[0], prepare_with_sites(None)[0]
    actual = read_sites(with_reserve).weights @ with_reserve.model.latitude
    np.testing.assert_allclose(actual, read_sites(without_reserve).weights @ without_reserve.model.latitude, rtol=1e-10)


def test_initial_density_is_not_interpolated_across_reserve_boundary():
    model = prepare_with_sites(2000, initial={"surveys": "sites.csv"})[0].model
    expected = np.full(len(model.reef_m2), 2.0)
    expected[model.rules.select_by_type(Reserve)[0].zone] = 0.1
    np.testing.assert_allclose(model.settings["initial_urchins_per_m2"], expected, rtol=1e-5)
