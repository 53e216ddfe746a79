"""Detection of bistability by sweeping a control parameter in both directions (natural-parameter continuation)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from local_dynamics import recruitment
from local_dynamics.monte_carlo import ParameterOverrides, build_initial_reefs, get_reef_parameters, release_lobsters
from local_dynamics.parameters import STEPS_PER_YEAR, HollingType, InitialState

# Equilibrates a model at one value of the control parameter, starting from its current state. Returns kelp cover.
Equilibrator = Callable[[float], np.ndarray]

EQUILIBRATION_YEARS = 150
# Two covers are distinct states if their difference exceeds both tolerances.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 0.2, 0.002
MEAN_RECRUITMENT_NOTE = (
    "TRITON has its published estimates and the same mean recruitment every year. With good and "
    "bad years, reefs shift more readily both ways: see `kelpcast analyse risk`."
)


def build_point_estimates(
    reef_count: int, settings: ParameterOverrides, holling: HollingType, start: InitialState = "kelp"
) -> dict[str, np.ndarray]:
    """Build an array of shape (reef_count,) for each parameter: its point estimate, unless `settings` overrides it."""
    values = {name: parameter.estimate for name, parameter in get_reef_parameters(holling, start).items()}
    return {name: np.full(reef_count, value, float) for name, value in (values | dict(settings)).items()}


@dataclass(frozen=True)
class HysteresisLoop:
    """Equilibrium kelp cover on the ascending and descending sweeps, each with shape (level, case).

    Both are ordered by `levels`, the increasing values of the control parameter.
    """

    levels: np.ndarray
    ascending_cover: np.ndarray
    descending_cover: np.ndarray

    @property
    def is_bistable(self) -> np.ndarray:
        return abs(self.ascending_cover - self.descending_cover) > np.maximum(
            _ABSOLUTE_TOLERANCE, _RELATIVE_TOLERANCE * np.maximum(self.ascending_cover, self.descending_cover)
        )

    def find_bistable_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Find each case's lowest and highest bistable level, or NaN if it has none."""
        bistable, levels = self.is_bistable, self.levels[:, None]
        bounds = np.where(bistable, levels, np.inf).min(axis=0), np.where(bistable, levels, -np.inf).max(axis=0)
        low, high = (np.where(bistable.any(axis=0), bound, np.nan) for bound in bounds)
        return low, high


def trace_hysteresis_loop(equilibrate: Equilibrator, levels: np.ndarray, down_first: bool = False) -> HysteresisLoop:
    """Sweep `levels` in both directions, starting each equilibration from the previous state."""
    cover_by_direction = {}
    for direction in (-1, 1) if down_first else (1, -1):
        cover_by_direction[direction] = np.array([equilibrate(level) for level in levels[::direction]])[::direction]
    return HysteresisLoop(levels, cover_by_direction[1], cover_by_direction[-1])


class DeterministicTriton:
    """TRITON with constant mean recruitment, and one reef for each element of the arrays in `values`."""

    def __init__(
        self,
        values: Mapping[str, np.ndarray],
        control_parameter: str,
        holling: HollingType = "III",
        equilibration_years: int = EQUILIBRATION_YEARS,
    ) -> None:
        self._values, self._control_parameter, self._holling = dict(values), control_parameter, holling
        self._equilibration_years = equilibration_years
        self.reefs = build_initial_reefs(values, holling)

    def equilibrate(self, level: float) -> np.ndarray:
        """Run to equilibrium with the control parameter set to `level`, and return each reef's kelp cover."""
        values, previous_reefs = self._values, self.reefs
        values[self._control_parameter] = np.full(previous_reefs.reef_count, level)
        self.reefs = reefs = build_initial_reefs(values, self._holling)
        reefs.seaweed, reefs.urchins, reefs.lobsters = (
            previous_reefs.seaweed,
            previous_reefs.urchins,
            previous_reefs.lobsters,
        )
        reefs.set_recruits(
            values["urchin_recruitment"] * recruitment.MEAN_URCHIN_MULTIPLIER,
            values["lobster_recruitment"] * recruitment.MEAN_LOBSTER_MULTIPLIER,
        )
        for _ in range(self._equilibration_years):
            release_lobsters(reefs, values["translocation_per_ha"])
            reefs.advance(STEPS_PER_YEAR)
        return reefs.cover
