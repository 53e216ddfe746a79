"""Age-structured model of invading lobsters, urchins, and the juvenile abalone that shelter under the urchins.

This is a reconstruction of Blamey, Plaganyi and Branch (2013), whose full equations were not available.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.special import logit

YEARS = np.arange(1985, 2059)
LAST_HISTORICAL_YEAR = 2008
CATCH_COLUMNS = ("lobster_t", "abalone_t", "poached_t")
REAPPEARANCE_FRACTION, FULL_RECOVERY_FRACTION = (
    0.05,
    0.95,
)  # assumed fractions of capacity at which urchins reappear and fully recover
_LOBSTER_AGES, _ABALONE_AGES = np.arange(41), np.arange(21)  # the last age is a plus group
_MAX_EXPLOITATION_RATE = 0.9


@dataclass(frozen=True)
class AbaloneParameter:
    """The declaration of one parameter. For a fitted parameter, `default` is only the optimiser's initial value."""

    default: float
    source: Literal["published", "assumed", "fitted"]
    description: str
    limits: tuple[float, float] = (0, 1e6)


_FRACTION_LIMITS, _STEEPNESS_LIMITS, _YEAR_LIMITS = (0, 1), (0.21, 1), (1985, 2059)
ABALONE_PARAMETERS = {
    "lobster_mortality": AbaloneParameter(0.105, "published", "Natural mortality, a year", (0.01, 2)),
    "invasion_t": AbaloneParameter(314, "published", "Lobsters in 1985, in equal weights of ages 0 to 10"),
    "lobster_unfished_t": AbaloneParameter(1510.6, "published", "Unfished spawning biomass", (1, 1e6)),
    "lobster_min_size_mm": AbaloneParameter(75, "published", "Legal size, given as 75 to 80", (20, 80)),
    "urchin_capacity_t": AbaloneParameter(14900, "published", "Given as just under 15,000", (1, 1e7)),
    "urchin_attack": AbaloneParameter(0.0019, "published", "Type II attack; we assume tonnes", _FRACTION_LIMITS),
    "urchin_saturation": AbaloneParameter(0.0002, "published", "Type II saturation, likewise", _FRACTION_LIMITS),
    "shelter_share": AbaloneParameter(0.3, "published", "Urchins below which shelter fails", (0.01, 1)),
    "lobster_top_size_mm": AbaloneParameter(120, "fitted", "Asymptotic length", (85, 1000)),
    "lobster_catch_t": AbaloneParameter(60, "fitted", "Yearly catch"),
    "urchin_growth": AbaloneParameter(0.3, "fitted", "Rate of increase, a year", (0, 2)),
    "urchin_refuge_t": AbaloneParameter(1, "fitted", "Urchins that lobsters cannot reach"),
    "lobster_maturity_age": AbaloneParameter(9, "assumed", "First spawning", (1, 20)),
    "lobster_steepness": AbaloneParameter(0.8, "assumed", "Of Beverton-Holt recruitment", _STEEPNESS_LIMITS),
    "lobster_fishing_from": AbaloneParameter(1991, "assumed", "Given as the early 1990s", _YEAR_LIMITS),
    "abalone_unfished_t": AbaloneParameter(5000, "assumed", "Unfished spawning biomass", (1, 1e7)),
    "abalone_start_share": AbaloneParameter(0.6, "assumed", "Abalone in 1985, against unfished", _FRACTION_LIMITS),
    "abalone_steepness": AbaloneParameter(0.7, "assumed", "Of Beverton-Holt recruitment", _STEEPNESS_LIMITS),
    "abalone_growth": AbaloneParameter(0.19, "assumed", "Von Bertalanffy rate, a year", (0.01, 2)),
    "abalone_maturity_age": AbaloneParameter(7, "assumed", "First spawning, and the legal age", (2, 15)),
    "abalone_harvest": AbaloneParameter(0.05, "assumed", "Share of spawners taken legally, a year", _FRACTION_LIMITS),
    "poaching": AbaloneParameter(0.25, "assumed", "Share of ages 4 and over poached, a year", _FRACTION_LIMITS),
    "poaching_from": AbaloneParameter(1994, "assumed", "First year of poaching", _YEAR_LIMITS),
    "exposure": AbaloneParameter(2, "assumed", "Added mortality at age 0 with no urchins", (0, 20)),
    "abalone_attack": AbaloneParameter(0.0005, "assumed", "Type II attack, in tonnes", _FRACTION_LIMITS),
    "abalone_saturation": AbaloneParameter(0.002, "assumed", "Type II saturation, in tonnes", _FRACTION_LIMITS),
}


class _AgeStructuredStock:
    """Numbers at age, with Beverton-Holt recruitment scaled to an unfished spawning biomass."""

    def __init__(
        self, weight: np.ndarray, mortality: np.ndarray, maturity_age: float, steepness: float, unfished_t: float
    ) -> None:
        self.weight, self.survival = weight, np.exp(-mortality)
        self.is_mature = np.arange(len(weight)) >= maturity_age
        self.steepness, self.unfished_t = steepness, unfished_t
        per_recruit = np.concatenate([[1], np.cumprod(self.survival[:-1])])
        per_recruit[-1] /= 1 - self.survival[-1]
        self.unfished_numbers = per_recruit * unfished_t / (per_recruit * weight)[self.is_mature].sum()
        self.numbers = self.unfished_numbers.copy()

    def compute_biomass_t(self, selectivity: np.ndarray) -> float:
        return float((self.numbers * self.weight * selectivity).sum())

    def remove_biomass(self, demand_t: float, selectivity: np.ndarray) -> float:
        """Remove `demand_t`, capped at `_MAX_EXPLOITATION_RATE` of the selected biomass. Return the tonnes removed."""
        available_t = self.compute_biomass_t(selectivity)
        exploitation_rate = min(demand_t / available_t, _MAX_EXPLOITATION_RATE) if available_t > 0 else 0
        self.numbers = self.numbers * (1 - exploitation_rate * selectivity)
        return exploitation_rate * available_t

    def advance_year(self, spawners_t: float) -> None:
        """Apply natural mortality, increment the ages, and add the recruits of `spawners_t`."""
        h, relative_spawners = self.steepness, spawners_t / self.unfished_t
        recruits = (
            self.unfished_numbers[0] * 4 * h * relative_spawners / max(1 - h + (5 * h - 1) * relative_spawners, 1e-12)
        )
        survivors = self.numbers * self.survival
        self.numbers = np.concatenate([[recruits], survivors[:-2], [survivors[-2:].sum()]])


def project_stocks(
    values: Mapping[str, float],
    with_lobsters: bool = True,
    with_poaching: bool = True,
    catches: Mapping[tuple[str, int], float] | None = None,
) -> pd.DataFrame:
    """Simulate `YEARS`, and return annual biomass and removals in tonnes.

    Urchins follow logistic surplus production, and both prey are eaten by Holling type II responses.

    Args:
        values: A value for each of `ABALONE_PARAMETERS`.
        with_lobsters: If False, lobsters are removed after `LAST_HISTORICAL_YEAR`.
        with_poaching: If False, poaching stops after `LAST_HISTORICAL_YEAR`.
        catches: Tonnes by (catch column, year), which override the default catches.
    """
    asymptote_mm = values["lobster_top_size_mm"]  # through the published 65 mm at age 11 and 68 at 12
    length_mm = asymptote_mm - (asymptote_mm - 65) * ((asymptote_mm - 68) / (asymptote_mm - 65)) ** (
        _LOBSTER_AGES - 11.0
    )
    lobsters = _AgeStructuredStock(
        np.maximum(length_mm, 5) ** 3,
        np.full(len(length_mm), values["lobster_mortality"]),
        *(values[f"lobster_{name}"] for name in ("maturity_age", "steepness", "unfished_t")),
    )
    lobsters.numbers = (_LOBSTER_AGES <= 10) * values["invasion_t"] / 11 / lobsters.weight
    abalone = _AgeStructuredStock(
        (1 - np.exp(-values["abalone_growth"] * (_ABALONE_AGES + 0.5))) ** 3,
        0.126 + 0.2 / (_ABALONE_AGES + 1),
        *(values[f"abalone_{name}"] for name in ("maturity_age", "steepness", "unfished_t")),
    )
    abalone.numbers *= values["abalone_start_share"]
    prey_selectivity = 0.5 * (_ABALONE_AGES == 0) + (_ABALONE_AGES == 1)
    is_legal, is_poached = length_mm >= values["lobster_min_size_mm"], _ABALONE_AGES >= 4
    urchins_t, rows, catch_overrides = values["urchin_capacity_t"], [], catches or {}
    for year in YEARS.tolist():
        is_future = year > LAST_HISTORICAL_YEAR
        if is_future and not with_lobsters:
            lobsters.numbers *= 0
        spawners_t = [stock.compute_biomass_t(stock.is_mature) for stock in (lobsters, abalone)]
        urchin_fraction = urchins_t / values["urchin_capacity_t"]

        grown_t = urchins_t * (1 + values["urchin_growth"] * (1 - urchin_fraction))
        consumption_rate = values["urchin_attack"] * urchins_t / (1 + values["urchin_saturation"] * urchins_t)
        vulnerable_t = max(grown_t - values["urchin_refuge_t"], 0)
        eaten_t = min(consumption_rate * lobsters.compute_biomass_t(_LOBSTER_AGES >= 12), vulnerable_t)

        juveniles_t = abalone.compute_biomass_t(prey_selectivity)
        consumption_rate = values["abalone_attack"] * juveniles_t / (1 + values["abalone_saturation"] * juveniles_t)
        abalone.remove_biomass(consumption_rate * lobsters.compute_biomass_t(_LOBSTER_AGES >= 11), prey_selectivity)
        abalone.numbers[0] *= np.exp(-values["exposure"] * max(1 - urchin_fraction / values["shelter_share"], 0))

        default_catch_t = values["lobster_catch_t"] if year >= values["lobster_fishing_from"] else 0.0
        catches_t = [lobsters.remove_biomass(catch_overrides.get(("lobster_t", year), default_catch_t), is_legal)]
        default_catch_t = values["abalone_harvest"] * spawners_t[1]
        catches_t.append(
            abalone.remove_biomass(catch_overrides.get(("abalone_t", year), default_catch_t), abalone.is_mature)
        )
        default_catch_t = (
            values["poaching"] * abalone.compute_biomass_t(is_poached) if year >= values["poaching_from"] else 0.0
        )
        poaching_demand_t = (
            catch_overrides.get(("poached_t", year), default_catch_t) if with_poaching or not is_future else 0.0
        )
        catches_t.append(abalone.remove_biomass(poaching_demand_t, is_poached))

        rows.append([spawners_t[0], urchins_t, spawners_t[1], eaten_t, *catches_t])
        lobsters.advance_year(spawners_t[0])
        abalone.advance_year(spawners_t[1])
        urchins_t = grown_t - eaten_t
    columns = ["lobster_spawners_t", "urchins_t", "abalone_spawners_t", "urchins_eaten_t", *CATCH_COLUMNS]
    return pd.DataFrame(rows, pd.Index(YEARS, name="year"), columns)


@cache
def fit_parameters() -> dict[str, float]:
    """Return all parameter values, with four of them fitted by least squares to four published results.

    The targets are lobster spawning biomass in 1994 and 2008, and the years in which urchins reappear and fully
    recover without lobsters.
    """
    defaults = {name: parameter.default for name, parameter in ABALONE_PARAMETERS.items()}
    fitted_names = [name for name, parameter in ABALONE_PARAMETERS.items() if parameter.source == "fitted"]

    def compute_residuals(log_values: np.ndarray) -> np.ndarray:
        values = defaults | dict(zip(fitted_names, np.exp(log_values), strict=True))
        trajectory = project_stocks(values, with_lobsters=False)
        urchin_fractions = trajectory["urchins_t"][[2035, 2058]] / values["urchin_capacity_t"]
        return np.concatenate(
            [
                np.log(trajectory["lobster_spawners_t"][[1994, 2008]] / [980, 490]),
                logit(np.clip(urchin_fractions, 1e-12, 1 - 1e-12))
                - logit([REAPPEARANCE_FRACTION, FULL_RECOVERY_FRACTION]),
            ]
        )

    lower_bounds = np.log([max(ABALONE_PARAMETERS[name].limits[0], 1e-6) for name in fitted_names])
    upper_bounds = np.log([ABALONE_PARAMETERS[name].limits[1] for name in fitted_names])
    solution = least_squares(
        compute_residuals, np.log([defaults[name] for name in fitted_names]), bounds=(lower_bounds, upper_bounds)
    )
    return defaults | dict(zip(fitted_names, np.exp(solution.x).tolist(), strict=True))
