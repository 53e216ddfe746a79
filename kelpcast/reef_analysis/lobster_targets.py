"""The large-lobster density that limits urchins to a target density, and its inverse, from the projection matrix."""

from habitats.errors import InputError
from kelpcast.reporting.analysis import Analysis
from local_dynamics.alternative_models import projection_matrix
from local_dynamics.alternative_models.projection_matrix import Habitat

_METHOD = (
    "The urchin projection matrix of Johnson et al. (2013), averaged over the last 70 of 100 "
    "years. The upper case is the 95th percentile among reefs and runs of years."
)


def analyse_density_targets(
    urchins_per_m2: float | None, large_lobsters_per_ha: float | None, habitat: Habitat
) -> Analysis:
    """Compute either density from the other, with the implied barrens cover. Exactly one must be supplied."""
    densities = [value for value in (urchins_per_m2, large_lobsters_per_ha) if value is not None]
    if len(densities) != 1:
        raise InputError("Give either --urchins-per-m2 or --large-lobsters-per-ha.")
    density = densities[0]
    flag, max_density = ("--urchins-per-m2", 100) if urchins_per_m2 is not None else ("--large-lobsters-per-ha", 1e5)
    if not 0 <= density <= max_density:
        raise InputError(f"{flag} {density:g}: must be from 0 to {max_density:g}.")
    if urchins_per_m2 is not None:
        mean, upper = (
            projection_matrix.solve_required_lobsters_per_ha(density, habitat, use_upper_percentile)
            for use_upper_percentile in (False, True)
        )
        summary = {"urchins_per_m2": density, "large_lobsters_per_ha": mean, "large_lobsters_per_ha_upper_95": upper}
        finding = (
            f"Holding urchins at {density:g} per m² takes {mean:.1f} large lobsters per ha on "
            f"average, and {upper:.1f} in the upper 95% case."
        )
    else:
        mean, upper = (
            projection_matrix.compute_long_run_urchins_per_m2(density, habitat, use_upper_percentile)
            for use_upper_percentile in (False, True)
        )
        summary = {"large_lobsters_per_ha": density, "urchins_per_m2": mean, "urchins_per_m2_upper_95": upper}
        finding = (
            f"{density:g} large lobsters per ha hold urchins at {mean:.2f} per m² on average, and "
            f"{upper:.2f} in the upper 95% case."
        )
    cover = {
        bound: float(projection_matrix.compute_barrens_pct(summary["urchins_per_m2"], bound))
        for bound in projection_matrix.BARRENS_FACTORS
    }
    barrens_template = "That density goes with {:.1f}% barrens (upper 75% bound {:.1f}%, upper 95% bound {:.1f}%)."
    return Analysis(
        f"Targets in {habitat}",
        [finding, barrens_template.format(*cover.values())],
        {"habitat": habitat, **summary, "barrens_cover_pct": cover},
        method=_METHOD,
    )
