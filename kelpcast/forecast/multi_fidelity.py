"""Multi-fidelity estimates of a forecast under lower catches and alternative futures.

A few replicates are rerun under each variant on coarser cells, with common random numbers. The
difference estimator adds their mean paired change to the full-fidelity mean.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from habitats.grid import bin_points
from kelpcast.execution.ensemble import Fork, run_ensemble
from kelpcast.execution.executors import Executor
from kelpcast.forecast import report
from kelpcast.reporting.charts import Line, Panel
from kelpcast.scenario.futures import build_future
from kelpcast.scenario.preparation import PreparedScenario
from kelpcast.scenario.variants import MAX_DRAFT_CANDIDATES, compute_draft_cell_m
from local_dynamics.parameters import G_PER_T
from management_areas.rule_types import Tac
from management_areas.schedule import Rules
from spatial.aggregation import aggregate_model
from spatial.checkpoint import Branch, Branches
from spatial.ensemble_design import select_moment_matched_subsample
from spatial.model import SpatialModel
from spatial.random_streams import RandomStreams

_RERUN_COUNT = 10
_MIN_REPLICATES = 20  # the reruns would double the cost of a smaller run
_CATCH_FRACTIONS = {"Half the catch": 0.5, "No fishing": 0.0}


@dataclass(frozen=True, eq=False)
class MultiFidelityEstimates:
    """The chart of catch against barrens, and futures.csv if the scenario has other futures."""

    trade_off: Panel
    futures: pd.DataFrame | None = None

    @property
    def findings(self) -> list[str]:
        """A sentence on the futures with the lowest and highest barrens cover."""
        if self.futures is None:
            return []
        ordered = self.futures.sort_values("barrens_cover_pct")
        extremes = ordered.iloc[sorted({0, len(ordered) - 1})]
        clauses = [f"{row.barrens_cover_pct:.0f}% if {row.in_which}" for row in extremes.itertuples()]
        return [f"Under the scenario's other futures it is roughly {', and '.join(clauses)}."]


def _record_catch_and_cover(fork: Fork) -> tuple[float, float]:
    """Return the mean catch (t a year) from the fork year on, and the final barrens cover (%)."""
    simulation, catch_t = fork.run.simulation, []
    plots = simulation.stock.plots
    while simulation.year in fork.branch.model.years:
        simulation.run_year()
        catch_t.append(np.einsum("p,p", simulation.totals.catch, plots) / G_PER_T)
    return float(np.mean(catch_t or [0])), float(100 * np.average(simulation.barrens, weights=plots))


def _build_coarse_ensemble(study: PreparedScenario) -> tuple[SpatialModel, list[RandomStreams]]:
    """Return the spatially aggregated model, and the random streams of a moment-matched subsample of replicates."""
    parcels, ensemble = study.geography.parcels, study.scenario.ensemble
    coarse_cell_index = bin_points(parcels.xy_m, compute_draft_cell_m(parcels.grid.cell_size_m))[1]
    model, candidate_replicates = (
        aggregate_model(study.model, coarse_cell_index),
        range(min(ensemble.replicates, MAX_DRAFT_CANDIDATES)),
    )
    return model, [
        RandomStreams(ensemble.seed, replicate)
        for replicate in select_moment_matched_subsample(model, ensemble.seed, candidate_replicates, _RERUN_COUNT)
    ]


def estimate_variants(study: PreparedScenario, results: xr.Dataset, executor: Executor) -> MultiFidelityEstimates:
    """Estimate catch and barrens cover under lower catches and the other futures. Small runs get no reruns."""
    years = study.model.years
    first_year = int(np.clip(study.first_planned_year, years[0], years[-1]))
    whole_map = results.isel(area=-1).sel(year=slice(first_year, None))
    catch_t, cover = whole_map["catch_t"].mean("year"), whole_map["barrens_cover_pct"].isel(year=-1)
    panel = report.build_trade_off_panel({"This scenario": (catch_t, cover)}, first_year, years[-1])
    if results.sizes["replicate"] < _MIN_REPLICATES:
        return MultiFidelityEstimates(panel)
    model, replicate_streams = _build_coarse_ensemble(study)
    rules = model.rules
    variants = [Branch(model, first_year)]
    for fraction in _CATCH_FRACTIONS.values():
        tac = Tac(areas=tuple(range(len(rules.area_names))), total_t=fraction * float(catch_t.mean()))
        reduced_rules = rules.override_from_year(Rules(rules.area_names, rules.area, (tac,)), first_year)
        variants.append(Branch(replace(model, rules=reduced_rules), first_year))
    future_entries = [] if study.scenario.future else study.scenario.futures
    futures = {entry.name: build_future(entry, model) for entry in future_entries if entry}
    variants += [Branch(future.model, future.first_year, fork_method="copy") for future in futures.values()]
    base_model = replace(model, map_years=(), zones=None)  # the shared history needs no maps or zone series
    outcomes = run_ensemble(
        Branches(base_model, variants), replicate_streams, _record_catch_and_cover, executor, "Rough reruns"
    )
    variant_catch_t, variant_cover_pct = np.mean(list(outcomes), axis=0).T
    variant_cover_pct = np.clip(variant_cover_pct - variant_cover_pct[0] + float(cover.mean()), 0, 100)
    lines = [
        Line(f"{name} from {first_year} (rough)", [variant_catch_t[index]], [variant_cover_pct[index]], style="o")
        for index, name in enumerate(_CATCH_FRACTIONS, 1)
    ]
    table = pd.DataFrame(
        {
            "future": list(futures),
            "in_which": [future.description for future in futures.values()],
            "year": years[-1],
            "barrens_cover_pct": variant_cover_pct[1 + len(_CATCH_FRACTIONS) :].round(1),
            "basis": f"rough: {_RERUN_COUNT} paired replicates on larger cells",
        }
    )
    return MultiFidelityEstimates(replace(panel, lines=[*panel.lines, *lines]), table if futures else None)
