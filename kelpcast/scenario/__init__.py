"""Conversion of a scenario file to a validated `PreparedScenario`.

`loader` reads and validates the file, `geography` builds its parcels, `rules` and `parameters` read the other
sections, and `model_builder` assembles the `SpatialModel`. `preparation` runs these steps in that order.
"""
