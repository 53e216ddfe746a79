"""Assessment estimates of each area's lobster history, and the assumptions for the years after it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

FutureRecruitment = Literal["long-term", "recent"]
DRAW_ARRAY_FIELDS = "mean_recruits_t", "recruits_t", "fishing_mortality", "catchability", "starting_fishing"


@dataclass(frozen=True, eq=False)
class LobsterHistory:
    """Posterior draws of lobster recruitment, fishing mortality and biology.

    Arrays have the draw as the first axis and the area as the last. Annual arrays have shape (draw, year, area),
    start at `first_year`, and are NaN where there is no estimate. Recruitment is the tonnes that enter the first
    size class per year, under the initial kelp cover.
    """

    first_year: int
    mean_recruits_t: np.ndarray | None = None
    recruits_t: np.ndarray | None = None
    fishing_mortality: np.ndarray | None = None
    catchability: np.ndarray | None = None  # catch rate per kg/ha of legal biomass
    biology: Mapping[str, np.ndarray] = field(default_factory=dict)
    starting_t: np.ndarray | None = None  # (class, area), the same in every draw
    future: FutureRecruitment = "long-term"
    recent_years: int = 10
    varies: bool = True
    starting_fishing: np.ndarray | None = None  # the fishing mortality of the initial equilibrium

    def _map_arrays(self, transform: Callable[[np.ndarray], np.ndarray]) -> LobsterHistory:
        arrays: dict[str, Any] = {
            name: transform(array) for name in DRAW_ARRAY_FIELDS if (array := getattr(self, name)) is not None
        }
        return replace(self, biology={name: transform(draws) for name, draws in self.biology.items()}, **arrays)

    def select_replicate(self, replicate: int) -> LobsterHistory:
        """Select draw `replicate`, modulo the number of draws, keeping a draw axis of length 1."""
        return self._map_arrays(lambda array: array[[replicate % len(array)]])

    def select_draws(self, draws: np.ndarray) -> LobsterHistory:
        return self._map_arrays(lambda array: array[draws])

    def reduce_to_median(self) -> LobsterHistory:
        """Replace the draws with their elementwise median, keeping a draw axis of length 1."""
        return self._map_arrays(lambda array: np.median(array, axis=0, keepdims=True))

    def tile_areas(self, batch_size: int) -> LobsterHistory:
        """Repeat the areas `batch_size` times, for a batched model."""
        starting_t = None if self.starting_t is None else np.tile(self.starting_t, batch_size)
        tiled = self._map_arrays(lambda array: np.tile(array, batch_size))
        return replace(tiled, biology=self.biology, starting_t=starting_t)

    def truncate_recruitment(self, last_year: int) -> LobsterHistory:
        """Discard the recruitment estimates after `last_year`."""
        if self.recruits_t is None:
            return self
        return replace(self, recruits_t=self.recruits_t[:, : max(last_year + 1 - self.first_year, 0)])

    @property
    def estimated_years(self) -> np.ndarray:
        """The years in which at least one area has a recruitment estimate."""
        if self.recruits_t is None:
            return np.empty(0, int)
        return self.first_year + np.flatnonzero(np.isfinite(self.recruits_t[0]).any(axis=1))

    @property
    def last_fully_estimated_year(self) -> int:
        """The earliest, over areas, of the last year with a recruitment estimate."""
        if self.recruits_t is None:
            return self.first_year - 1
        year_ordinals = np.isfinite(self.recruits_t[0]) * np.arange(1, self.recruits_t.shape[1] + 1)[:, None]
        return self.first_year - 1 + int(year_ordinals.max(axis=0, initial=0).min())

    @property
    def future_recruitment_ratio(self) -> np.ndarray | float:
        """Recruitment after the estimated years, relative to the long-term mean, by draw and area."""
        if self.future == "long-term" or self.recruits_t is None or not len(self.estimated_years):
            return 1.0
        is_estimated = np.isfinite(self.recruits_t[0])
        is_recent = is_estimated & (is_estimated[::-1].cumsum(axis=0)[::-1] <= self.recent_years)
        return self.recruits_t.mean(axis=1, where=is_recent) / self.mean_recruits_t

    def compute_year_class_strengths(self, random_strengths: np.ndarray, years: range) -> np.ndarray:
        """Return the first draw's recruitment relative to its long-term mean, with shape (year, area).

        `random_strengths` has the same shape and a mean of 1. It supplies the years that have no estimate.
        """
        strengths = random_strengths.copy() if self.varies else np.ones(random_strengths.shape)
        if self.recruits_t is None or self.mean_recruits_t is None:
            return strengths
        future_ratio = np.broadcast_to(self.future_recruitment_ratio, self.mean_recruits_t.shape)[0]
        for area, area_strengths in enumerate((self.recruits_t[0] / self.mean_recruits_t[0]).T):
            estimated_rows = np.flatnonzero(np.isfinite(area_strengths))
            year_indices = estimated_rows + self.first_year - years.start
            if len(estimated_rows):
                strengths[max(year_indices[-1] + 1, 0) :, area] *= future_ratio[area]
            is_in_range = (year_indices >= 0) & (year_indices < len(years))
            strengths[year_indices[is_in_range], area] = area_strengths[estimated_rows[is_in_range]]
        return strengths

    def has_fishing_change(self, year: int) -> bool:
        """Return whether the estimated fishing mortality in `year` can differ from the previous year's."""
        year_count = 0 if self.fishing_mortality is None else self.fishing_mortality.shape[1]
        return self.first_year < year < self.first_year + year_count

    def get_fishing_mortality(self, year: int) -> np.ndarray | None:
        """Return the first draw's fishing mortality by area, from the nearest estimated year."""
        if self.fishing_mortality is None:
            return None
        by_year = self.fishing_mortality[0]
        return by_year[min(max(year - self.first_year, 0), len(by_year) - 1)]
