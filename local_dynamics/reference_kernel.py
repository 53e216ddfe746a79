"""Reference implementation of the TRITON time step (Marzloff et al. 2013) in plain NumPy.

`kernel` is the compiled implementation of the same step. Arrays have one column per reef, and urchin and lobster
arrays have one row per size class. Biomass is in grams per 200 m² of reef. The scheme is explicit: every term reads
the state at the start of the step, of length dt = 1/26 year.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from local_dynamics.equilibrium import compute_step_loss
from local_dynamics.parameters import STEP_YEARS, HollingType
from local_dynamics.species import TASMANIA, Species

ParameterValues = Mapping[str, Any]


class State(NamedTuple):
    """Biomass in g per 200 m²: `seaweed` has shape (reef,), and the animals have shape (size_class, reef)."""

    seaweed: np.ndarray
    urchins: np.ndarray
    lobsters: np.ndarray


class Removals(NamedTuple):
    """Biomass removed in one step, in g per 200 m², with shape (reef,): lobster catch, urchins eaten and culled."""

    catch: np.ndarray
    eaten: np.ndarray
    culled: np.ndarray


def compute_predation_rate(emergent: np.ndarray, values: ParameterValues, holling: HollingType) -> np.ndarray:
    """Compute the Holling functional response f(E), in grams of urchin per gram of capable lobster per year.

    For emergent urchin biomass E, type I is min(attack E, saturation), type II is attack E / (1 + saturation E),
    and type III is attack E² / (1 + saturation E²).
    """
    attack, saturation = values["attack"], values["saturation"]
    if holling == "I":
        return np.minimum(attack * emergent, saturation)
    prey_term = emergent if holling == "II" else emergent**2
    return attack * prey_term / (1 + saturation * prey_term)


def compute_next_seaweed(seaweed: np.ndarray, emergent: np.ndarray, values: ParameterValues) -> np.ndarray:
    """Compute S' = max(0, S + dt (supply + r S (1 - S/K) - grazing E)).

    Grazing does not decrease with seaweed biomass S, which causes the model's hysteresis.
    """
    growth = values["seaweed_growth"] * seaweed * (1 - seaweed / values["seaweed_capacity"])
    change = values["seaweed_supply"] + growth - values["grazing"] * emergent
    return np.maximum(0, seaweed + STEP_YEARS * change)


def compute_predator_biomass(lobsters: np.ndarray, values: ParameterValues, species: Species) -> np.ndarray:
    """Sum the biomass of lobsters large enough to eat each urchin class, with shape (urchin_class, reef)."""
    urchin, lobster = species.urchin, species.lobster
    min_length_mm = lobster.handling_slope_mm * np.log(urchin.mid_mm) - values["handling_offset_mm"]
    return (min_length_mm[:, None] <= lobster.mid_mm) @ lobsters


def compute_predation_demand(
    state: State, values: ParameterValues, holling: HollingType, species: Species
) -> np.ndarray:
    """Compute uncapped predation, dt f(E) (U[s] / E) x the capable lobster biomass, for each emergent class s."""
    emergent_by_class = state.urchins * species.urchin.is_emergent[:, None]
    emergent, predator_biomass = (
        emergent_by_class.sum(axis=0),
        compute_predator_biomass(state.lobsters, values, species),
    )
    class_fraction = np.divide(emergent_by_class, emergent, out=np.zeros_like(emergent_by_class), where=emergent > 0)
    return STEP_YEARS * compute_predation_rate(emergent, values, holling) * class_fraction * predator_biomass


def compute_survivors(biomass: np.ndarray, growth: np.ndarray, mortality: ArrayLike) -> np.ndarray:
    """Compute max(0, G x - loss(M) x): the biomass after growth and natural mortality, before other removals."""
    return np.maximum(0, growth @ biomass - compute_step_loss(mortality) * biomass)


def advance_step(
    state: State,
    values: ParameterValues,
    urchin_recruits: ArrayLike,
    lobster_recruits: ArrayLike,
    holling: HollingType = "III",
    species: Species = TASMANIA,
) -> tuple[State, Removals]:
    """Advance the state by one fortnight, and return it with that step's removals.

    With growth matrices GU and GL, and loss(x) = 1 - exp(-x dt):

        U'     = GU U - loss(urchin_mortality) U - eaten - loss(cull_rate) U_emergent
        L'     = GL L - loss(lobster_mortality) L - loss(fishing_mortality) legal L
        U'[0] += dt urchin_recruits
        L'[0] += dt lobster_recruits (1 - (1 - barrens_recruitment)(1 - cover))

    Each removal is capped at the remaining biomass. Recruits are in g per 200 m² per year.
    """
    urchin, lobster = species.urchin, species.lobster
    emergent = state.urchins[urchin.is_emergent].sum(axis=0)
    cover = np.minimum(state.seaweed / values["seaweed_capacity"], 1)

    urchins = compute_survivors(state.urchins, urchin.growth_matrix, values["urchin_mortality"])
    eaten = np.minimum(compute_predation_demand(state, values, holling, species), urchins)
    urchins -= eaten
    cull_demand = compute_step_loss(values["cull_rate"]) * state.urchins * urchin.is_emergent[:, None]
    culled = np.minimum(cull_demand, urchins)
    urchins -= culled
    urchins[0] += STEP_YEARS * np.asarray(urchin_recruits)

    lobsters = compute_survivors(state.lobsters, lobster.growth_matrix, values["lobster_mortality"])
    legal_fraction = lobster.compute_fraction_between(np.atleast_1d(values["min_size_mm"]), values["max_size_mm"])
    catch = np.minimum(compute_step_loss(values["fishing_mortality"]) * legal_fraction * state.lobsters, lobsters)
    lobsters -= catch
    habitat_factor = 1 - (1 - values["barrens_recruitment"]) * (1 - cover)
    lobsters[0] += STEP_YEARS * np.asarray(lobster_recruits) * habitat_factor

    return (
        State(compute_next_seaweed(state.seaweed, emergent, values), urchins, lobsters),
        Removals(catch.sum(axis=0), eaten.sum(axis=0), culled.sum(axis=0)),
    )
