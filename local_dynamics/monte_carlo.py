"""Monte Carlo simulation of independent single reefs, using the same kernel as the spatial model."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from local_dynamics import equilibrium, recruitment
from local_dynamics.parameters import (
    EXTENSIVE_BARRENS_COVER,
    PLOTS_PER_HA,
    RECOVERED_COVER,
    STEPS_PER_YEAR,
    HollingType,
    InitialState,
    Parameter,
    Range,
    get_parameter_table,
)
from local_dynamics.reef_batch import Reefs
from local_dynamics.species import LOBSTER, TASMANIA, URCHIN

FINAL_PERIOD_YEARS = 10
RELEASE_SIZE_MM = 160.0  # assumed
_MAX_BATCH_RUNS = 2048  # small enough to stay in the CPU cache between years
_TRANSLOCATION = Parameter("large lobsters released", "per ha a year", 0, (0, 0), (0, 1e4))

ParameterOverrides = Mapping[str, float | Range]


def get_reef_parameters(holling: HollingType = "III", start: InitialState = "kelp") -> dict[str, Parameter]:
    """Return the TRITON parameter table, extended with `translocation_per_ha`."""
    return get_parameter_table(holling, start) | {"translocation_per_ha": _TRANSLOCATION}


def format_overrides(settings: ParameterOverrides) -> str:
    """Format overrides as text, such as "cull_rate 0.5, fishing_mortality 1 to 2"."""
    return ", ".join(
        f"{name} {' to '.join(f'{bound:g}' for bound in np.atleast_1d(value))}" for name, value in settings.items()
    )


def create_process_rng(seed: int, process: str, *extra_keys: int) -> np.random.Generator:
    """Create the random stream of one process, so that changing one setting does not alter the other draws."""
    return np.random.default_rng([seed, *extra_keys, zlib.crc32(process.encode())])


@dataclass(frozen=True)
class ReefTrajectories:
    """End-of-year outputs, each with shape (year, run). Biomass and catch are in g per 200 m²."""

    cover: np.ndarray
    seaweed: np.ndarray
    urchins: np.ndarray
    emergent_urchins: np.ndarray
    urchins_per_m2: np.ndarray
    lobsters: np.ndarray
    large_lobsters: np.ndarray
    catch: np.ndarray

    def compute_final_mean(self, name: str) -> np.ndarray:
        """Average output `name` over the last `FINAL_PERIOD_YEARS`, the period that classifies a run's outcome."""
        return getattr(self, name)[-FINAL_PERIOD_YEARS:].mean(axis=0, dtype=float)

    @property
    def is_barrens(self) -> np.ndarray:
        return self.compute_final_mean("cover") < EXTENSIVE_BARRENS_COVER

    @property
    def is_recovered(self) -> np.ndarray:
        return self.compute_final_mean("cover") > RECOVERED_COVER

    @property
    def years_to_barrens(self) -> np.ndarray:
        """The first year of extensive barrens, for each run that ends as barrens."""
        return 1 + (self.cover < EXTENSIVE_BARRENS_COVER).argmax(axis=0)[self.is_barrens]

    @property
    def years_to_recovery(self) -> np.ndarray:
        """The first year above `RECOVERED_COVER`, for each run that ends recovered."""
        return 1 + (self.cover > RECOVERED_COVER).argmax(axis=0)[self.is_recovered]


@dataclass(frozen=True)
class Experiment:
    """A Monte Carlo design. Each of `settings` replaces a published range with a constant or a uniform range."""

    settings: ParameterOverrides
    start: InitialState = "kelp"
    runs: int = 8000
    years: int = 50
    seed: int = 1
    holling: HollingType = "III"

    @property
    def ranges(self) -> dict[str, Range]:
        default_ranges = {
            name: parameter.default_range for name, parameter in get_reef_parameters(self.holling, self.start).items()
        }
        return default_ranges | {
            name: value if isinstance(value, tuple) else (value, value) for name, value in self.settings.items()
        }

    def draw_parameters(self) -> dict[str, np.ndarray]:
        """Draw each parameter from its uniform range, with shape (run,)."""
        return {
            name: create_process_rng(self.seed, name).uniform(*bounds, self.runs)
            for name, bounds in self.ranges.items()
        }

    def draw_recruitment_multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """Draw the annual multipliers of urchin and of lobster recruitment, each with shape (year, run)."""
        shape = self.years, self.runs
        is_warm_year = create_process_rng(self.seed, "warm years").random(shape) < URCHIN.recruiting_chance
        return (
            is_warm_year
            * recruitment.compute_recruitment_multiplier(
                URCHIN, create_process_rng(self.seed, "urchin years").normal(size=shape)
            ),
            recruitment.compute_recruitment_multiplier(
                LOBSTER, create_process_rng(self.seed, "lobster years").normal(size=shape)
            ),
        )

    def run(self) -> ReefTrajectories:
        """Draw the parameters and recruitment, and simulate every run."""
        return simulate(self.draw_parameters(), *self.draw_recruitment_multipliers(), self.holling)


def build_initial_reefs(values: Mapping[str, np.ndarray], holling: HollingType) -> Reefs:
    """Build reefs at their initial biomass, with the equilibrium size distribution without fishing or predation."""
    growth = LOBSTER.growth_matrix
    batch_values = dict(values) | {"handling_offset_mm": values["handling_offset_mm"][0]}
    reefs = Reefs(len(values["grazing"]), batch_values, holling)
    urchin_profile = equilibrium.compute_urchins_per_recruit(values["urchin_mortality"])
    lobster_profile = equilibrium.compute_unfished_per_recruit(growth, values["lobster_mortality"])
    reefs.seaweed = values["initial_seaweed"]
    reefs.urchins = equilibrium.distribute_biomass(values["initial_urchins"], urchin_profile)
    reefs.lobsters = equilibrium.distribute_biomass(values["initial_lobsters"], lobster_profile)
    return reefs


def release_lobsters(reefs: Reefs, per_ha: np.ndarray) -> None:
    """Add `per_ha` lobsters of `RELEASE_SIZE_MM` per hectare to each reef."""
    if per_ha.any():
        size_class = LOBSTER.find_size_class(RELEASE_SIZE_MM)
        reefs.add_lobsters(
            np.arange(reefs.reef_count), size_class, per_ha / PLOTS_PER_HA * LOBSTER.weight_g[size_class]
        )


_URCHIN_WEIGHTS = np.array([np.ones(URCHIN.classes), URCHIN.is_emergent, URCHIN.emergent_per_m2])
_LOBSTER_WEIGHTS = np.array([np.ones(LOBSTER.classes), LOBSTER.is_large])


def simulate(
    values: Mapping[str, np.ndarray],
    urchin_multipliers: np.ndarray,
    lobster_multipliers: np.ndarray,
    holling: HollingType = "III",
) -> ReefTrajectories:
    """Simulate one run for each element of the arrays in `values`.

    Args:
        values: Parameter arrays with shape (run,).
        urchin_multipliers: Annual multipliers of `urchin_recruitment`, with shape (year, run).
        lobster_multipliers: The same for `lobster_recruitment`.
        holling: The type of functional response.
    """
    outputs = np.empty((len(fields(ReefTrajectories)), *urchin_multipliers.shape), np.float32)
    # The kernel takes one predator-prey size table per batch, so runs are grouped by that table.
    diet_keys = TASMANIA.find_min_predator_class(values["handling_offset_mm"]).sum(axis=0)
    for group_indices in (np.flatnonzero(diet_keys == diet_key) for diet_key in np.unique(diet_keys)):
        for run_indices in np.array_split(group_indices, 1 + len(group_indices) // _MAX_BATCH_RUNS):
            batch_values = {name: column[run_indices] for name, column in values.items()}
            reefs = build_initial_reefs(batch_values, holling)
            for year in range(len(urchin_multipliers)):
                reefs.set_recruits(
                    batch_values["urchin_recruitment"] * urchin_multipliers[year, run_indices],
                    batch_values["lobster_recruitment"] * lobster_multipliers[year, run_indices],
                )
                release_lobsters(reefs, batch_values["translocation_per_ha"])
                reefs.advance(STEPS_PER_YEAR)
                outputs[:, year, run_indices] = (
                    reefs.cover,
                    reefs.seaweed,
                    *reefs.sum_urchins(_URCHIN_WEIGHTS),
                    *reefs.sum_lobsters(_LOBSTER_WEIGHTS),
                    reefs.flush_totals().catch,
                )
    return ReefTrajectories(*outputs)
