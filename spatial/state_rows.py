"""Row indices of the array that holds a simulation's per-parcel state, other than the reefs' biomass.

The array has shape (row, block, lane), the same SIMD layout as the reefs. Biomass is in grams per 200 m².
"""

(
    # The year's `Totals`, in their order.
    CATCH,
    LEGAL_EXPOSED,
    EATEN,
    CULLED,
    URCHIN_PRODUCTION,
    LOBSTER_PRODUCTION,
    # Other flows in the year.
    EATEN_BY_OTHERS,
    IMMIGRATED,
    TRANSLOCATED,
    # Urchins at the end of the year.
    ALL_PER_M2,
    EMERGENT_PER_M2,
    URCHIN_BIOMASS,
    EMERGENT_BIOMASS,
    # Derived rows, mostly filled by the output recorder.
    LOBSTER_BIOMASS,
    LARGE_PER_HA,
    LARGE_BIOMASS,
    EGG_LAYING,
    LEGAL_BIOMASS,
    BARRENS_PCT,
    SEAWEED_LOST_PCT,
    EXTENSIVE_PCT,
    OPEN_EXPOSED,
    IS_OPEN,
    # The output recorder does not sum the remaining rows.
    PLOTS,  # reef area in plots of 200 m²
    PATCHES,  # the fraction of reef that is bare inside standing kelp
    URCHIN_RECRUITMENT,
    LOBSTER_RECRUITMENT,
    MAINLAND_FACTOR,
    THERMAL_OFFSET_C,  # temperature relative to the station's; positive if it favours larvae
    URCHIN_FACTOR,  # multiplier that corrects the year's urchins to match surveys
    URCHIN_LARVAE,  # this year's multiplier of recruitment
    LOBSTER_LARVAE,
    # Crowding and patch parameters: see `spatial.annual_step`.
    MAX_PER_M2,  # 0 is no limit
    PATCH_M2,  # area that one urchin can clear
    MAINTAINED_PATCH_M2,  # area that one urchin can keep bare
    PATCH_OPENING_FRACTION,  # fractions of the distance to equilibrium covered per year
    PATCH_CLOSING_FRACTION,
    ROW_COUNT,
) = range(38)
