"""Results as CSV and xlsx tables, in which user-supplied names are never interpreted as formulas."""

import math
import re
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from habitats.io.file_access import FIXED_TIMESTAMP
from kelpcast.comparison.estimates import compute_prediction_interval
from maps.variables import OTHER_SERIES, PERCENTILES, SERIES, STOCK_IF_TAC_CAUGHT, Variable, compute_stock_risk

_FORMULA = re.compile(r"'*[=+\-@]")
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_SIGNIFICANT_DIGITS = 6  # single precision holds about seven
_MAX_ZONE_CELLS = 100_000  # per worksheet. More are slow to write, and the CSV is complete.


def _summarise_replicates(results: xr.Dataset, axis: str, columns: Mapping[str, tuple[str, Variable]]) -> pd.DataFrame:
    """Tabulate means and then percentiles over replicates, with a row per year and entry of `axis`."""
    means: dict[str, np.ndarray] = {}
    percentiles: dict[str, np.ndarray] = {}
    for column, (name, variable) in columns.items():
        if name not in results:
            continue
        values = results[name].transpose("replicate", "year", axis).values
        means[column] = values.mean(axis=0, dtype=float).ravel()
        if variable.has_percentiles:
            bounds = compute_prediction_interval(values).to_columns(column)
            percentiles |= {title: bound.astype(float).ravel() for title, bound in bounds.items()}
    index = pd.MultiIndex.from_product([results["year"].values, results[axis].values], names=["year", axis])
    return pd.DataFrame(means | percentiles, index).reset_index()


def build_area_table(results: xr.Dataset) -> pd.DataFrame:
    """Tabulate every series and the stock risk, by year and area."""
    table = _summarise_replicates(results, "area", {name: (name, variable) for name, variable in SERIES.items()})
    table.insert(2, "reef_ha", np.tile(results["reef_ha"].values.astype(float), results.sizes["year"]))
    risks = {"stock_risk": "legal_pct_of_unfished", "stock_risk_if_tac_caught": STOCK_IF_TAC_CAUGHT}
    for column, name in risks.items():
        if name not in results:
            continue
        stocks = results[name].transpose("replicate", "year", "area")
        table[column] = compute_stock_risk(stocks.values).ravel()
    return table


def build_zone_table(results: xr.Dataset) -> pd.DataFrame:
    """Tabulate every series and the stock and barrens risks, by year and zone."""
    years, zones = results["year"].values, results["zone"].values
    names = {name: f"zone_{name}_mean" for name in SERIES}
    names |= {f"{name}_{tag}": f"zone_{name}_{tag}" for name in SERIES for tag in PERCENTILES}
    columns = {"year": np.repeat(years, len(zones)), "zone": np.tile(zones, len(years))}
    columns["reef_ha"] = np.tile(results["zone_reef_ha"].values, len(years))
    columns |= {column: results[name].values.ravel().astype(float) for column, name in names.items() if name in results}
    return pd.DataFrame(columns).assign(
        stock_risk=compute_stock_risk(results["zone_legal_pct_of_unfished"].values).ravel(),
        barrens_risk=results["zone_barrens_risk"].values.ravel().astype(float),
        barrens_limit_year=np.tile(results["zone_barrens_limit_year"].values, len(years)).astype(float),
    )


def build_option_zone_tables(views: Mapping[str, xr.Dataset]) -> dict[str, pd.DataFrame]:
    """Return the table `zones` with an `option` column, or an empty dict if no view has zones."""
    tables = {
        name: _label_counterfactual(build_zone_table(view), view) for name, view in views.items() if "zone" in view.dims
    }
    if not tables:
        return {}
    return {"zones": pd.concat(tables, names=["option"]).reset_index(0).reset_index(drop=True)}


def build_result_tables(results: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Build the tables by area and lobster size, and by any TAC group, culling programme and zone."""
    tables = {"areas": build_area_table(results)}
    for title, axis in ("tacs", "tac_group"), ("culling", "cull_programme"):
        if axis in results.dims:
            columns = {
                name.split("_", 1)[1]: (name, variable)
                for name, (series_axis, variable) in OTHER_SERIES.items()
                if series_axis == axis
            }
            table = _summarise_replicates(results, axis, columns)
            tables[title] = table.dropna(subset=table.columns[2])
    if "zone" in results.dims:
        tables["zones"] = build_zone_table(results)
    tables["lobster_sizes"] = build_size_table(results)
    return {title: _label_counterfactual(table, results) for title, table in tables.items()}


def _label_counterfactual(table: pd.DataFrame, results: xr.Dataset) -> pd.DataFrame:
    label = results.attrs.get("counterfactual")
    return table.assign(counterfactual=label) if label else table


def build_size_table(results: xr.Dataset) -> pd.DataFrame:
    """Tabulate lobsters per ha by size and map year, for each area's open reef and its reserves."""
    per_ha = results["lobsters_per_ha_by_size"].reset_coords(drop=True).astype(float)
    mean = per_ha.mean("replicate", skipna=False)
    columns = {"lobsters_per_ha": mean} | {
        title: mean.copy(data=bound)
        for title, bound in compute_prediction_interval(per_ha).to_columns("lobsters_per_ha").items()
    }
    has_lobsters = mean.sum("size_mm") > 0
    table = xr.Dataset(columns).where(has_lobsters).to_dataframe(dim_order=mean.dims).dropna().reset_index()
    return table.rename(columns={"size_year": "year"})


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write `table` as CSV, prefixing an apostrophe to text that a spreadsheet would evaluate as a formula."""

    def escape_formula(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    escaped_table = table.copy()
    for name in table.columns.difference(table.select_dtypes("number").columns):
        escaped_table[name] = table[name].map(escape_formula)
    float_format = f"%.{_SIGNIFICANT_DIGITS + 1}g"
    for name in table.select_dtypes("float64").columns:  # several times faster than float_format
        texts = [float_format % value if value == value else "" for value in table[name].tolist()]
        escaped_table[name] = pd.Series(texts, table.index, object)
    text = escaped_table.rename(columns=escape_formula).to_csv(
        index=False, float_format=float_format, lineterminator="\n"
    )
    # Excel detects UTF-8 only from a byte-order mark, which ASCII files do not need.
    path.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def write_xlsx(path: Path, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write each table as a worksheet. A very large zone table is limited to its last year."""
    from xlsxwriter import Workbook  # imported lazily, to shorten start-up

    # Built in memory, so that a full disk raises an ordinary OSError.
    buffer = BytesIO()
    with Workbook(buffer, {"in_memory": True}) as workbook:
        workbook.set_properties({"created": FIXED_TIMESTAMP})
        for title, table in tables.items():
            if "zone" in table and "year" in table and table.size > _MAX_ZONE_CELLS:
                title, table = f"{title}, last year", table[table["year"] == table["year"].max()]
            sheet = workbook.add_worksheet(title)
            sheet.freeze_panes(1, 0)
            for column, (name, values) in enumerate(table.items()):
                sheet.set_column(column, column, max(len(str(name)) + 2, 10))
                for row, value in enumerate([name, *values.tolist()]):
                    if isinstance(value, float):
                        if math.isfinite(value):
                            sheet.write_number(row, column, float(f"{value:.{_SIGNIFICANT_DIGITS}g}"))
                    elif isinstance(value, str):
                        sheet.write_string(row, column, _UNPRINTABLE.sub("", value))
                    elif not pd.isna(value):
                        sheet.write(row, column, value)
    path.write_bytes(buffer.getvalue())


def write_tables(output_directory: Path, workbook_name: str | None, tables: Mapping[str, pd.DataFrame]) -> None:
    """Write each table as CSV, and all of them to the xlsx file `workbook_name` if that is set."""
    for title, table in tables.items():
        write_csv(output_directory / f"{title}.csv", table)
    if workbook_name:
        write_xlsx(output_directory / workbook_name, tables)
