"""Reading and validation of a scenario's species, including any growth tables."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from habitats.crs import to_geocentric_km
from habitats.errors import ValidationMessages
from kelpcast.scenario import schema
from kelpcast.scenario.readers import tables
from local_dynamics.growth import GrowthCurve
from local_dynamics.species import LOBSTER, TASMANIA, Animal, Species
from management_areas.rule_types import Culling, Predators, SizeLimit, Translocation
from management_areas.schedule import Rules
from spatial.model import Setting, SpatialModel

# Limits of weight over size cubed in the middle class. They allow any body measure, from length to tail width.
_PLAUSIBLE_G_PER_MM3 = 1e-5, 2e-2
_MIN_SIZE_CLASSES = 12
_MAX_RECRUIT_FACTOR = 8
_TASMANIA_POSITION_KM = to_geocentric_km(np.array([147.5]), np.array([-42.0]))
_MAX_TASMANIA_DISTANCE_KM = 600


def read_species(scenario: schema.Scenario, messages: ValidationMessages) -> Species:
    """Build the urchin and the lobster. An invalid one is reported, and replaced by its Tasmanian default."""
    species, animals = scenario.species.build_species(), {}
    for role in "urchin", "lobster":
        key, animal = f"species.{role}", getattr(species, role)
        growth, growth_key = getattr(scenario.species, role).growth, f"{key}.growth"
        if role == "lobster" and scenario.parameters.lobster_growth:
            if growth:
                messages.errors.append(f"{growth_key} and parameters.lobster_growth set the same thing. Keep one.")
            growth, growth_key = scenario.parameters.lobster_growth, "parameters.lobster_growth"
        if errors := _list_animal_errors(animal):
            messages.errors += [f"{key}: {error}" for error in errors]
            animal = getattr(TASMANIA, role)  # so that the rest can still be checked
        elif growth and growth.file:
            with messages.collect_errors_for_key(growth_key):
                animal = replace(animal, growth=tables.read_growth(growth.source, animal))
        messages.warnings += [f"{key}.{warning}" for warning in _iterate_animal_warnings(animal)]
        animals[role] = animal
    return Species(**animals)


def _iterate_animal_warnings(animal: Animal) -> Iterator[str]:
    if animal.classes < _MIN_SIZE_CLASSES:
        yield (
            f"classes = {animal.classes} makes each {animal.width_mm:.0f} mm wide, which blurs "
            f"growth and the sizes that are eaten or caught. Use {_MIN_SIZE_CLASSES} or more."
        )
    if not 1 / _MAX_RECRUIT_FACTOR < animal.recruit_factor < _MAX_RECRUIT_FACTOR:
        yield (
            f"recruit_mm = {animal.recruit_mm:g} is far from the first class, of "
            f"{animal.mid_mm[0]:.0f} mm, so recruitment is multiplied by "
            f"{animal.recruit_factor:.3g}. Check that it is in millimetres."
        )


def list_weight_errors(animal: Animal) -> list[str]:
    """Return an error message if the length-weight relationship suggests wrong units, or else an empty list."""
    size_mm = animal.mid_mm[animal.classes // 2]
    weight_g, (low, high) = animal.compute_weight_g(size_mm), _PLAUSIBLE_G_PER_MM3
    if low < weight_g / size_mm**3 < high:
        return []
    return [
        f"weight_a and weight_b give {weight_g:.3g} g at {size_mm:.0f} mm. They must give grams "
        "from millimetres: multiply weight_a by 1000 if it gives kilograms, or divide it by "
        "10^weight_b if it takes centimetres."
    ]


def _list_animal_errors(animal: Any) -> list[str]:
    if animal.smallest_mm >= animal.largest_mm:
        return [f"smallest_mm = {animal.smallest_mm:g} must be below largest_mm."]
    errors, size_range = list_weight_errors(animal), f"{animal.smallest_mm:g} to {animal.largest_mm:g} mm"
    errors += [
        f"{name} = {size_mm:g} is above every class, {size_range}. Set it for this species."
        for name in ("emergent_mm", "large_mm", "maturity_mm")
        if (size_mm := getattr(animal, name, 0)) >= animal.mid_mm[-1]
    ]
    if isinstance(curve := animal.growth, GrowthCurve):
        first_increment_mm, last_increment_mm = np.mean(curve.compute_increments_mm(animal.mid_mm[[0, -1]]), axis=0)
        if first_increment_mm < 1e-3 or last_increment_mm > first_increment_mm / 3:
            errors.append(
                f"its growth, {first_increment_mm:.2g} mm a year in the first class and {last_increment_mm:.2g} in "
                f"the last, does not suit classes of {size_range}. Set growth, smallest_mm and largest_mm together."
            )
    if (depths_m := getattr(animal, "barrens_depth_m", (0, 1)))[0] >= depths_m[1]:
        errors.append("barrens_depth_m must be [shallow, deep].")
    return errors


def check_sizes_within_classes(
    species: Species,
    rules: Rules,
    limits: Mapping[str, Any],
    settings: Mapping[str, Setting],
    messages: ValidationMessages,
) -> None:
    """Add an error for each size in `rules` or `settings` that is outside the species' size classes."""

    def check_size(key: str, size_mm: Any, low_mm: float, high_mm: float, animal: Animal) -> None:
        if size_mm is not None and not low_mm <= np.min(size_mm) <= np.max(size_mm) <= high_mm:
            messages.errors.append(
                f"{key} = {np.max(size_mm):g}: must be from {low_mm:g} to {high_mm:g}, as the "
                f"classes of {animal.name} span {animal.smallest_mm:g} to {animal.largest_mm:g} mm "
                f"of {animal.measure}. Correct it, or the classes under [species]."
            )

    urchin, lobster = species.urchin, species.lobster
    # TRITON's size classes accept a legal size below the first class.
    lower_limit_mm = limits["min_size_mm"][0] if _has_tasmanian_range(lobster) else lobster.smallest_mm
    legal_sizes_mm: dict[str, Any] = {"fishery": (settings["min_size_mm"], settings["max_size_mm"])}
    legal_sizes_mm |= {rule.key: (rule.min_size_mm, rule.max_size_mm) for rule in rules.select_by_type(SizeLimit)}
    for key, (low_mm, high_mm) in legal_sizes_mm.items():
        check_size(f"{key}.min_size_mm", low_mm, lower_limit_mm, lobster.largest_mm, lobster)
        check_size(f"{key}.max_size_mm", high_mm, lobster.smallest_mm, 1000, lobster)
    for release in rules.select_by_type(Translocation):
        check_size(f"{release.key}.size_mm", release.size_mm, lobster.smallest_mm, lobster.largest_mm, lobster)
    removal_rules: list[Culling | Predators] = [*rules.select_by_type(Culling), *rules.select_by_type(Predators)]
    for rule in removal_rules:
        lower_limit_mm = urchin.emergent_mm if isinstance(rule, Culling) else urchin.smallest_mm
        check_size(f"{rule.key}.min_size_mm", rule.min_size_mm, 0, urchin.largest_mm, urchin)
        check_size(f"{rule.key}.max_size_mm", rule.max_size_mm, lower_limit_mm, 1000, urchin)


def _has_tasmanian_range(lobster: Animal) -> bool:
    return (lobster.smallest_mm, lobster.largest_mm) == (LOBSTER.smallest_mm, LOBSTER.largest_mm)


def describe_species_assumptions(model: SpatialModel) -> list[str]:
    """Return assumption statements if Tasmanian values substitute for those of another species or region."""
    default_species = [
        f"{role} ({default_animal.name})"
        for role, default_animal in vars(TASMANIA).items()
        if getattr(model.species, role).name == default_animal.name
    ]
    if len(default_species) < 2:
        names = f"{model.species.urchin.name} and {model.species.lobster.name}"
        return [f"The animals are {names}. Any value not set for them is Tasmania's, as a stand-in."]
    distance_km = np.linalg.norm(to_geocentric_km(model.longitude[:1], model.latitude[:1]) - _TASMANIA_POSITION_KM)
    if distance_km < _MAX_TASMANIA_DISTANCE_KM:
        return []
    return [
        f"The {' and '.join(default_species)} are Tasmania's species, with Tasmania's growth and rates, "
        "on a reef far from there. Give this coast's own under [species]."
    ]
