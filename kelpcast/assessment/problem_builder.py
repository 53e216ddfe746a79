"""Construction of an `AssessmentProblem` from a stock and its data files, with all validation before fitting."""

import numpy as np
import pandas as pd

from habitats.errors import InputError, ValidationMessages, emit_warning, format_option
from kelpcast.assessment import removals
from kelpcast.assessment.observations import AssessmentScope, read_series, reject_rows
from kelpcast.assessment.parameters import FEMALE_PRIORS, SELECTIVITY_PRIORS, ParameterSpace, build_effort_cholesky
from kelpcast.assessment.pooled_model import SERIES_NAMES, CatchSchedule, PooledModel
from kelpcast.assessment.problem import AssessmentProblem, ErrorModel
from kelpcast.assessment.size_composition import SizeLikelihood, SizeSample, read_sizes
from kelpcast.assessment.stock import AssessedStock
from kelpcast.assessment.tag_growth import fit_growth, read_tags
from kelpcast.scenario import schema
from kelpcast.scenario.geography import iterate_entries
from kelpcast.scenario.parameters import get_explicit_parameters
from kelpcast.scenario.schema.lobsters import Projection
from local_dynamics import equilibrium
from local_dynamics.growth import VonBertalanffy
from local_dynamics.parameters import G_PER_T, STEPS_PER_YEAR
from local_dynamics.species import GROWTH_PARAMETERS
from management_areas.rule_types import Tac
from management_areas.schedule import Rules
from spatial.lobster_history import LobsterHistory

_YEARS_BEFORE_DATA = 12  # too few earlier recruits survive for their deviations to be identifiable
_CATCH_ERROR_BLOCK_YEARS = 8  # consecutive years that share one catch error
_MIN_CATCH_CV = 0.06  # smaller catch errors are not estimated
# Assumed 95% prior intervals.
_GROWTH_FACTOR_PRIOR, _TAGGED_GROWTH_FACTOR_PRIOR = [0.5, 1.5], [0.8, 1.25]
_MAX_SIZE_FACTOR_PRIOR = [0.87, 1.15]
_SIZE_GAP_FACTOR_PRIOR = [0.71, 1.4]  # multiplies the ratio of male to female asymptotic size
_RECRUIT_TO_CATCH_RATIO_PRIOR = [0.01, 30.0]  # used where there is no reef map to scale recruitment by


def build_assessment_problem(stock: AssessedStock) -> AssessmentProblem:
    """Read and validate the stock's observations, and build the problem. Warnings go to the stock's messages."""
    with stock.messages.capture_messages():
        return _build_problem(stock)


def _build_problem(stock: AssessedStock) -> AssessmentProblem:
    section, time, fishery = stock.section, stock.scenario.time, stock.fishery
    projections = [entry for _, entry in iterate_entries(section, "projections")]
    case_names = ["", *(entry.name for entry in projections)]
    scope = AssessmentScope(range(time.start, time.end + 1), stock.area_names, case_names)
    series = read_all_series(section, scope, stock.messages)
    legal_mm = min(sex.min_size_mm or float(fishery.values["min_size_mm"].min()) for sex in fishery.sexes)
    samples = []
    if section.sizes:
        is_by_sex = len(fishery.sexes) > 1
        samples = read_sizes(section.sizes.source, scope, legal_mm, section.most_sample, fishery.lobster, is_by_sex)
    data_years = [*series["year"][series["case"] == 0], *(sample.year for sample in samples)]
    data_years += [entry.first_year for entry in projections]
    cases = _build_cases(stock, series, range(time.start, max(data_years) + 1), projections)
    series = removals.add_removal_observations(series, [case.tacs for case in cases], fishery.rules)
    series, cases[0] = removals.unfix_effort_driven_catches(series, cases[0], section.effort_until)
    if not series["measure"].isin(["catch_t", "legal_t", "large_t"]).any():
        raise InputError(
            f"{series['file'][0]} has no catch or biomass, and the scenario no TAC, so nothing "
            "gives the stock's size. Add one of them."
        )
    has_biomass = series["measure"].isin(["legal_t", "large_t"]).any()
    if section.effort_until is not None and not (samples or has_biomass):
        raise InputError(
            "assessment.effort_until needs size samples or an estimate of biomass. Without either, "
            "the assumed steadiness of effort would set the stock's size. Add one, or leave it out."
        )
    parameter_space = _build_parameter_space(stock, cases[0].years, series, min(data_years), samples)
    _validate_tonnes(series, stock, parameter_space)
    cases[0] = cases[0]._replace(
        tacs={year: removals.exempt_from_break_even(list(tacs)) for year, tacs in cases[0].tacs.items()}
    )
    year_count = max(case.years.stop for case in cases) - time.start
    return AssessmentProblem(
        stock,
        case_names,
        PooledModel(fishery, cases),
        parameter_space,
        ErrorModel(series, section.projection_correlation),
        SizeLikelihood(samples, time.start, fishery.lobster.mid_mm, legal_mm),
        np.ones((len(SERIES_NAMES), len(cases), year_count, len(stock.area_names))),
    )


def read_all_series(section: schema.Assessment, scope: AssessmentScope, messages: ValidationMessages) -> pd.DataFrame:
    """Read and concatenate every observation table of `section`, rejecting duplicates between files."""
    if not section.observations:
        raise InputError(f"Nothing to fit. Give {format_option('observations')}, or observations under [assessment].")
    sources = [table.source for table in (section.observations, *section.more_observations)]
    frames = [read_series(source, scope, messages).assign(file=source.path.name) for source in sources]
    series = pd.concat(frames, ignore_index=True)
    # Indices from different files are separate series, even if their labels match.
    file_counts = series.groupby(["measure", "series", "areas"])["file"].transform("nunique")
    is_shared = (file_counts > 1) & series["measure"].isin(["catch_rate", "legal_index"])
    for name in "series", "source":
        series[name] = series[name].mask(is_shared, (series["file"] + " " + series[name]).str.strip())
    duplicates = series[series.duplicated(["measure", "series", "case", "year", "areas"])]
    for file_name, table in duplicates.groupby("file"):
        reject_rows(str(file_name), table, "are in another file too. Put all the parts of a figure in one")
    return series


def _build_cases(
    stock: AssessedStock, series: pd.DataFrame, years: range, projections: list[Projection]
) -> list[CatchSchedule]:
    """Build the historical case, followed by a constant-catch case for each projection."""
    pooled_rules, file_name = stock.fishery.rules, series["file"][0]
    rules = stock.model.rules if stock.model else pooled_rules
    catches = series[(series["measure"] == "catch_t") & (series["case"] == 0)]
    cases = [CatchSchedule(years, removals.build_annual_removals(catches, pooled_rules, years), rules)]
    for case_index, entry in enumerate(projections, 1):
        case_rows = series[series["case"] == case_index]
        if case_rows.empty or entry.first_year not in years:
            raise InputError(f"assessment.projections[{case_index}] has no row in {file_name}. Add some.")
        reject_rows(file_name, case_rows[case_rows["year"] < entry.first_year], "are from before their projection")
        tac = Tac(areas=tuple(range(len(rules.area_names))), total_t=entry.tonnes)
        projection_rules = rules.override_from_year(Rules(rules.area_names, rules.area, (tac,)), entry.first_year)
        projection_years = range(entry.first_year, case_rows["year"].max() + 1)
        cases.append(
            CatchSchedule(
                projection_years, {year: projection_rules.get_tacs(year) for year in projection_years}, projection_rules
            )
        )
    projected = series[(series["case"] > 0) & (series["measure"] == "recruitment_share")]
    reject_rows(file_name, projected, "cannot be projected, as projections have average recruitment")
    return cases


def _build_catch_error_loadings(series: pd.DataFrame, years: range, area_count: int) -> np.ndarray:
    """Build the loadings (parameter, year, area) of the catch errors, which persist over blocks of years."""
    catches = series[series["is_imposed"] & (series["case"] == 0) & (series["cv"] > _MIN_CATCH_CV)]
    groups = catches.groupby(["areas", (years[-1] - catches["year"]) // _CATCH_ERROR_BLOCK_YEARS])
    loadings = np.zeros((groups.ngroups, len(years), area_count))
    for block_loadings, (_, rows) in zip(loadings, groups, strict=True):
        for row in rows.itertuples():
            block_loadings[row.year - years[0], list(row.areas)] = np.sqrt(np.log1p(row.cv**2))
    return loadings


def _build_parameter_space(
    stock: AssessedStock, years: range, series: pd.DataFrame, first_data_year: int, samples: list[SizeSample]
) -> ParameterSpace:
    """Choose the estimated parameters and their priors. Parameters that the scenario sets are not estimated."""
    section, fixed_parameters, fishery = stock.section, get_explicit_parameters(stock.scenario), stock.fishery
    values, has_growth_curve = fishery.values, isinstance(fishery.lobster.growth, VonBertalanffy)
    if values["lobster_mortality"].ndim:
        raise InputError("parameters.lobster_mortality is a map. Give one number, or leave it out.")
    base_biology = {name: float(values[name]) for name in ("lobster_mortality", "male_growth", "female_growth")}
    priors = {} if "lobster_mortality" in fixed_parameters else {"lobster_mortality": section.mortality}
    tags = None
    if section.tags:
        if not has_growth_curve or fixed_parameters.keys() & GROWTH_PARAMETERS.keys():
            raise InputError("assessment.tags has no effect, as the scenario fixes growth. Keep one.")
        curve = {name: float(values[name]) for name in GROWTH_PARAMETERS}
        tags = fit_growth(read_tags(section.tags, fishery.lobster), curve)
    if has_growth_curve and not fixed_parameters.keys() & {"male_growth", "female_growth"}:
        priors["growth_factor"] = section.growth_factor or (
            _TAGGED_GROWTH_FACTOR_PRIOR if tags else _GROWTH_FACTOR_PRIOR
        )
    if has_growth_curve and samples and not fixed_parameters.keys() & {"male_max_mm", "female_max_mm"}:
        priors["max_size_factor"] = [bound ** (0.5 if tags else 1) for bound in _MAX_SIZE_FACTOR_PRIOR]
        priors |= {} if tags else {"size_gap_factor": _SIZE_GAP_FACTOR_PRIOR}
        base_biology |= {name: float(values[name]) for name in ("male_max_mm", "female_max_mm")}
    if samples:
        is_by_sex = any(sample.sex == 1 for sample in samples)
        priors |= SELECTIVITY_PRIORS | (FEMALE_PRIORS if is_by_sex else {})
    fixed_history = stock.fixed_history or LobsterHistory(years[0])
    return ParameterSpace(
        years,
        priors,
        base_biology,
        tags,
        _compute_recruits_prior_t(stock, series),
        section.area_spread,
        not section.starts_unfished,
        range(max(years[0], first_data_year - _YEARS_BEFORE_DATA), years.stop),
        fishery.lobster.recruitment_sd,
        section.recruitment_memory,
        float(values["lobster_area_correlation"]),
        _build_catch_error_loadings(series, years, len(stock.area_names)),
        build_effort_cholesky(*removals.estimate_effort_variation(series, years)),
        fixed_history,
    )


def _compute_recruits_prior_t(stock: AssessedStock, series: pd.DataFrame) -> list[list[float]]:
    """Compute each area's prior interval for mean recruitment, from its reef area or else from its catch."""
    if stock.model:
        plots = stock.fishery.plots @ stock.fishery.area_membership
        return np.outer(plots / G_PER_T, stock.section.recruitment).tolist()
    if "recruitment" in stock.section.model_fields_set:
        emit_warning("assessment.recruitment is a density, so it has no effect without a reef map.")
    tonnes = series[series["measure"].isin(["catch_t", "legal_t", "large_t"])]
    tonnes = tonnes[(tonnes["measure"] == "catch_t") | ~(tonnes["measure"] == "catch_t").any()]
    per_area_t = tonnes["value"] / tonnes["areas"].map(len)
    mean_t = [per_area_t[[area in areas for areas in tonnes["areas"]]].mean() for area in range(len(stock.area_names))]
    return np.outer(np.nan_to_num(mean_t, nan=per_area_t.mean()), _RECRUIT_TO_CATCH_RATIO_PRIOR).tolist()


def _validate_tonnes(series: pd.DataFrame, stock: AssessedStock, parameter_space: ParameterSpace) -> None:
    """Reject masses that no stock within the priors could produce, or that contradict each other."""
    fishery, file_name = stock.fishery, series["file"][0]
    mortality = parameter_space.priors.get("lobster_mortality", [parameter_space.base_biology["lobster_mortality"]])[:1]
    legal = fishery.compute_legal_fraction(parameter_space.years[0])[:1]
    fished, unfished = fishery.compute_biomass_per_recruit(
        fishery.build_growth_matrices({}, 1), np.array(mortality), np.array([[0.3, 0]]), legal
    )[0]
    catch_per_recruit = 2 * (fished * legal).sum() * equilibrium.compute_step_loss(0.3) * STEPS_PER_YEAR
    per_recruit = {"catch_t": catch_per_recruit, "legal_t": unfished.sum(), "large_t": unfished.sum()}
    max_recruits_t = np.array([high for _, high in parameter_space.recruits_prior_t])
    limit_t = series["measure"].map(per_recruit) * [max_recruits_t[list(areas)].sum() for areas in series["areas"]]
    infeasible = series[(series["value"] > limit_t) & (series["origin"] != "interpolated")]
    hint = "Check that it is in tonnes, and the reef's area; or raise assessment.recruitment"
    if (infeasible["row"] == 0).any():
        raise InputError(f"fishery.tac: no stock in the priors could supply it. {hint}.")
    reject_rows(
        next(iter(infeasible["file"]), file_name),
        infeasible,
        f"is more than any stock in the priors could give. {hint}",
    )
    tonnes = series[series["measure"].isin(per_recruit)]
    by_measure = tonnes.pivot(index=["case", "year", "areas"], columns="measure", values="value")
    by_measure = by_measure.reindex(columns=list(per_recruit))
    is_inconsistent = (by_measure["large_t"] > 2 * by_measure["legal_t"]) | (
        by_measure["catch_t"] > 20 * by_measure["legal_t"]
    )
    keys = pd.MultiIndex.from_frame(tonnes[["case", "year", "areas"]])
    rows = tonnes[is_inconsistent[keys].to_numpy() & (tonnes["row"] > 0)]
    reject_rows(file_name, rows, "contradict each other. Check that all are in tonnes")
