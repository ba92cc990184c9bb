"""What the commands print: a report of each kind of result, as aligned text."""

import itertools
import math
import platform
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal, localcontext
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
import xarray as xr

import jaxfield as jf
from jaxfield.diagram.parts import axes_of
from jaxfield.engine.machine import describe_devices, unused_gpu
from jaxfield.engine.progress import format_duration
from jaxfield.measures.quantities import MEAN_FIT, PROBABILITIES
from jaxfield.measures.signals import SignalSummary
from jaxfield.model.field import coupling_norm, has_waves
from jaxfield.planning import DryRun
from jaxfield.resources import host_memory
from jaxfield.results.kinds import describe_cutoffs, rare_variable
from jaxfield.results.labels import has_a_network, leading_estimate, leading_probability, outcome_shares
from jaxfield.results.manifest import Manifest, quantity_of
from jaxfield.validation import choice

_MOST_ROWS, _WIDEST_LINE, _MOST_DIGITS = 200, 132, 15
_MOST_LISTED = 40
_ORDER_OF_SITES = "Entropy, order and P(pattern) depend on the order of the sites. Synchrony does not."
_ABOUT_BRACKETS = "The brackets hold 95 % intervals."
# An array of text, with the shape of a result's cells.
Column = np.ndarray


def run_report(run: xr.Dataset) -> str:
    """List the ensemble's probabilities, and the measures of its median member."""
    lines = {"members": f"{run.sizes['member']}, of which {int(run['escaped'].sum())} escaped"}
    for name, title in _probability_titles(run).items():
        lines[title] = _interval_column(run, name).item()
    for name in _main_measures(run):
        lines[name] = f"{np.median(run[name]):.4g} (median member)"
    return _format_list(run, lines)


def replay_report(run: xr.Dataset) -> str:
    """List the replayed member's measures, and say whether they match the stored ones."""
    lines = {
        "member": str(run["member"].item()),
        "matches the stored one": "yes" if Manifest.of(run).matched else "NO",
    }
    return _format_list(run, lines | {name: f"{run[name].item():.4g}" for name in _main_measures(run)})


def calibration_report(fit: "jf.Calibration") -> str:
    """List the fitted values, and what fresh members did with them."""
    lines = {f"fitted {name}": _format_value(value) for name, value in fit.params.items()}
    for name in ("median_amplitude", "order", "inhibition_spent", *PROBABILITIES):
        lines[PROBABILITIES.get(name, name)] = _interval_column(fit.check, name).item()
    return f"{_format_list(fit.history, lines)}\n{fit.verdict} {_ABOUT_BRACKETS}"


def sweep_report(sweep: xr.Dataset, *, whole: bool) -> str:
    """Tabulate each probability, as a grid for two axes. Unless `whole`, a long table is cut short."""
    members, growing = sweep["members"], sweep["still_growing"].values
    first = leading_estimate(sweep)
    titles = {first: quantity_of(sweep[first]).description} if first in MEAN_FIT else {}
    titles |= _probability_titles(sweep)
    if not _fits_a_grid(members, whole=whole):
        columns = {"members": _value_column(members)}
        columns |= {title: _interval_column(sweep, name) for name, title in titles.items()}
        columns[""] = np.where(growing, "still growing", "")
        return _join_parts(_heading(sweep), _format_rows(members, columns, whole=whole))
    parts = [_format_grid(members, titles[name], _interval_column(sweep, name, 2)) for name in titles]
    if members.min() < members.max():
        parts.append(_format_grid(members, "members", _value_column(members)))
    else:
        parts.insert(0, f"{int(members.max()):,} members in each cell")
    if growing.any():
        parts.append(_format_grid(members, "still growing", np.where(growing, "yes", "-")))
    return _join_parts(_heading(sweep), *parts)


def diagram_report(diagram: xr.Dataset) -> str:
    """Say what was mapped, at what cost and with what error, and how the line fared in the checks."""
    manifest, lines = Manifest.of(diagram), {}
    for axis in axes_of(diagram):
        lines[axis.name] = f"{axis.low:g} to {axis.high:g}" + (
            ", on a log scale" if axis.is_logarithmic else ""
        )
    members = diagram["simulated_members"]
    lines["simulated"] = (
        f"{members.size} points, {int((members == members.max()).sum())} with {int(members.max()):,} "
        f"members; {manifest.member_runs:,} member-runs in all"
    )
    if np.isfinite(error := diagram["interpolation_error"].item()):
        lines["interpolation error"] = (
            f"{error:.3f} in the transition of {manifest.variable}, at unused points"
        )
    shares = outcome_shares(diagram).mean(diagram["still_growing"].dims)
    lines["outcomes"] = ", ".join(f"{x.outcome.item()} {100 * x.item():.0f} %" for x in shares if x >= 0.005)
    if growing := diagram["still_growing"].mean().item():
        lines["still growing"] = (
            f"{100 * growing:.2g} % of the diagram counts as bounded, but is still growing"
        )
    if "region_change" in diagram.data_vars:
        changes = diagram["region_change"]
        lines["twice the duration"] = (
            f"changes {manifest.variable} by at most {np.abs(changes).max():.2f}, at {changes.size} points "
            "far from the line"
        )
    report = _format_list(diagram, lines)
    checks = (
        _line_checks(diagram) if "line_shift" in diagram else "No line was checked against other settings."
    )
    return f"{report}\n\n{checks}"


def _line_checks(diagram: xr.Dataset) -> str:
    """Tabulate how far each check moves the line, with a column for each probe."""
    names = [axis.name for axis in axes_of(diagram)]
    probes = diagram.sortby([f"probe_{name}" for name in reversed(names)])
    rows = [[f"at {name}", *(f"{x:.4g} " for x in probes[f"probe_{name}"].values)] for name in names]
    rows.append(["half of the band", *(f"{100 * x:.1f} " for x in probes["line_band"].values)])
    for check, shifts, moves in zip(
        probes["line_check"].values, probes["line_shift"].values, probes["line_moves"].values, strict=True
    ):
        texts = ["gone" if np.isinf(x) else "?" if np.isnan(x) else f"{100 * x:+z.1f}" for x in shifts]
        rows.append(
            [str(check), *(text + ("*" if flag else " ") for text, flag in zip(texts, moves, strict=True))]
        )
    title = "How far the 50 % line moves towards higher probability, in % of the diagram's side"
    notes = ["* marks a move that is beyond both chance and the band."]
    if probes["line_shift"].isnull().any():
        notes.append("? marks a cut-off that the event doesn't use, or a line that couldn't be placed.")
    return "\n".join([title, _align_columns(rows), *notes])


def outcome_report(result: xr.Dataset) -> str:
    """Report the probabilities of anything that has members: a single ensemble, or one in each cell."""
    if Manifest.of(result).kind == "diagram":
        return diagram_report(result)
    return sweep_report(result, whole=False) if "members" in result else run_report(result)


def boundary_report(found: xr.Dataset) -> str:
    """Tabulate the answer of each search."""
    manifest = Manifest.of(found)
    title = f"{manifest.search} where {manifest.variable} = {manifest.level:g}"
    columns = {title: _interval_column(found, "boundary", 4, "g"), "status": _value_column(found["status"])}
    return _join_parts(_heading(found), _format_rows(found["status"], columns))


def tail_report(tail: xr.Dataset) -> str:
    """Tabulate the rare event's probability in each cell."""
    name = rare_variable(tail)
    columns = {name: _interval_column(tail, name, 2, "e")}
    columns |= {each: _value_column(tail[each]) for each in ("populations", "status")}
    return _join_parts(_heading(tail), _format_rows(tail["status"], columns))


def comparison_report(result: xr.Dataset, variable: str | None) -> str:
    """Tabulate the differences in each probability, or in `variable` alone."""
    known = [str(name) for name in result.data_vars if f"{name}_low" in result]
    chosen = [choice("variable", variable, known)] if variable else [x for x in known if x.startswith("p_")]
    columns = {}
    for name in chosen:
        digits, notation = (2, "f") if name.startswith("p_") else (3, "g")
        columns[name] = _interval_column(result, name, digits, notation, sign="+")
    manifest = Manifest.of(result)
    sides = f"({manifest.a or 'A'}) − ({manifest.b or 'B'})"
    cells, heading = result["paired"], "\n".join([sides, *_notes_on_outcomes(result)])
    if _fits_a_grid(cells, whole=False):
        return _join_parts(heading, *(_format_grid(cells, name, column) for name, column in columns.items()))
    return _join_parts(heading, _format_rows(cells, columns))


def survival_report(shares: xr.Dataset) -> str:
    """Tabulate the shares after each quarter of the run."""
    columns = {}
    for quarter in (1, 2, 3, 4):
        moment = shares.isel(time=quarter * (shares.sizes["time"] - 1) // 4)
        columns[f"by {moment['time'].item():.4g} s"] = _interval_column(moment, "share", 2)
    return _join_parts(_heading(shares), _format_rows(shares["share"].isel(time=0), columns))


def dry_run_report(plan: DryRun, out: Path | None) -> str:
    """List what a dry run found: the values, the steps, the work, and what it would take."""
    problem, workload = plan.problem, plan.workload
    config, grid = problem.config, problem.grid
    lines = {"scheme": f"{config.scheme}, {config.duration:g} s, seed {config.seed}, {config.dtype}"}
    lines["field"] = _format_list_of_values([field.name for field in grid.fields])
    for name, values in grid.values.items():
        lines[name] = _format_list_of_values([_format_value(x) for x in dict.fromkeys(values)])
    for gate, steps in plan.steps.items():
        lines[f"step of {gate}"] = _format_range(*(f"{step:.4g}" for step in steps)) + " s"
    if grid.size > 1:
        lines["cells"] = f"{grid.size:,}" + (" to choose from" if problem.design.chooses_cells else "")
    lines["member-runs"] = _format_range(f"{workload.least:,.0f}", f"{workload.most:,.0f}")
    if plan.stored:
        lines["member-runs"] += f", beside {plan.stored:,} that are in {out}"
    lines["memory"] = f"about {_format_bytes(plan.memory_bytes)}, of {_format_bytes(host_memory())}"
    lines["disk"] = f"about {_format_bytes(plan.disk_bytes)}" + ("" if out else ", if you add --out")
    lines["time"] = f"about {_format_range(*map(format_duration, plan.seconds))} on {plan.device}"
    if problem.execution.client:
        lines["time"] += ", without the cluster"
    listed = (f"{title:<23} {text}" for title, text in lines.items())
    return "\n".join([*listed, "", "This was a dry run, and nothing was written."])


def field_report(fields: list[jf.Field]) -> str:
    """Tabulate each field's growth rate, fastest wave, norm and frequency."""
    rows = [["field", "sites", "growth rate (1/s)", "fastest wave (cycles)", "‖C‖ (1/s)", "pair (Hz)"]]
    for field in fields:
        wave = np.unravel_index(field.spectrum.argmax(), field.spectrum.shape) if has_waves(field) else "-"
        rates = f"{field.growth_rate:.9g}", ", ".join(map(str, wave)), f"{coupling_norm(field):.4g}"
        rows.append([field.name, str(field.sites), *rates, f"{field.pair.frequency:.3f}"])
    return _align_columns(rows)


def machine_report() -> str:
    """List versions and devices, and say what is wrong if a GPU lies unused."""
    facts = {"jaxfield": jf.__version__, "python": platform.python_version()}
    facts |= {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "xarray")}
    facts |= {"backend": jax.default_backend(), "devices": describe_devices()}
    facts["memory"] = f"{host_memory() / 1e9:.1f} GB"
    lines = [f"{name:<10}{text}" for name, text in facts.items()]
    if problem := unused_gpu():
        lines += ["", problem]
    return "\n".join(lines)


def _heading(result: xr.Dataset) -> str:
    """Say how a result was computed and judged, and which of its parameters are fixed."""
    manifest = Manifest.of(result)
    config = manifest.config
    lines = [
        f"scheme {config.scheme}, inhibition {manifest.inhibition}, {config.duration:g} s, "
        f"seed {config.seed}, {config.dtype} on {manifest.device}"
    ]
    if fixed := [f"{name} {_format_value(x.item())}" for name, x in result.coords.items() if x.ndim == 0]:
        lines.append(", ".join(fixed))
    return "\n".join([*lines, *_notes_on_outcomes(result)])


def _notes_on_outcomes(result: xr.Dataset) -> list[str]:
    notes = [cutoffs] if (cutoffs := describe_cutoffs(result)) else []
    if has_a_network(result):
        notes.append(_ORDER_OF_SITES)
    return notes


def _probability_titles(result: xr.Dataset) -> dict[str, str]:
    """Return the title of each probability by name. A network's synchrony is first, and the user's last."""
    titles = PROBABILITIES | {f"p_{name}": f"P({name})" for name in Manifest.of(result).events}
    first = [leading_probability(result)] if has_a_network(result) else []
    return {name: titles[name] for name in (*first, *titles) if name in result}


def _main_measures(run: xr.Dataset) -> list[str]:
    """Name the numbers of a member that are worth printing, with the user's own and those of signals."""
    manifest = Manifest.of(run)
    own = [f"late_{name}" for name in manifest.measures]
    own += [each.name for each in manifest.summaries if isinstance(each, SignalSummary)]
    return ["late_entropy", "late_order", "late_synchrony", "final_median_amplitude", *own]


# Numbers as text.


def format_intervals(
    estimates: np.ndarray, digits: int = 3, notation: str = "f", sign: str = ""
) -> list[str]:
    """Write each row (value, low, high) of `estimates`, of shape (n, 3), as "value [low, high]".

    The ends are rounded outwards, so the printed interval holds the true one. All rows get the same number
    of digits: `digits`, or more if one of them needs more. `notation` is "f", "e" or "g" and `sign` is "" or
    "+", as in Python's formats. An interval whose ends are equal is written as "[no spread]".
    """
    # Fifteen digits leave out the binary error, which would otherwise round 0.6 down to 0.59.
    exact = [[Decimal(f"{number:.15g}") for number in row] for row in estimates.tolist()]
    for row in exact:
        while digits < _MOST_DIGITS and not _is_resolved(row, _round_outwards(row, digits, notation)):
            digits += 1
    texts = []
    for row in exact:
        rounded = _round_outwards(row, digits, notation)
        value, low, high = (f"{float(number):{sign}z.{digits}{notation}}" for number in rounded)
        texts.append(f"{value} [no spread]" if row[1] == row[2] else f"{value} [{low}, {high}]")
    return texts


def _round_outwards(row: list[Decimal], digits: int, notation: str) -> list[Decimal]:
    """Round a value to the nearest, its low end down and its high end up."""
    rounded = []
    for number, rounding in zip(row, (ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING), strict=True):
        if number.is_finite():
            decimals = {"f": digits, "e": digits - number.adjusted(), "g": digits - 1 - number.adjusted()}
            with localcontext(prec=400):  # Any float fits.
                number = number.quantize(Decimal(1).scaleb(-decimals[notation]), rounding)
        rounded.append(number)
    return rounded


def _is_resolved(exact: list[Decimal], rounded: list[Decimal]) -> bool:
    """Say whether rounding moved each end by at most a quarter of the width, and kept the value off both."""
    (value, low, high), (shown, shown_low, shown_high) = exact, rounded
    if not all(number.is_finite() for number in exact) or low == high:
        return True
    if max(low - shown_low, shown_high - high) > (high - low) / 4:
        return False
    return shown_low < shown < shown_high or not low < value < high


def _interval_column(
    result: xr.Dataset, name: str, digits: int = 3, notation: str = "f", sign: str = ""
) -> Column:
    """Write a variable with its interval in each cell. See `format_intervals`."""
    estimates = np.stack([result[name + end].values for end in ("", "_low", "_high")], -1).reshape(-1, 3)
    # A large sweep has few distinct probabilities.
    distinct, index = np.unique(estimates, axis=0, return_inverse=True)
    texts = np.array(format_intervals(distinct, digits, notation, sign), object)
    return texts[index.ravel()].reshape(result[name].shape)


def _value_column(variable: xr.DataArray) -> Column:
    return np.array([_format_value(x) for x in variable.values.ravel()], object).reshape(variable.shape)


def _format_value(value: str | float) -> str:
    return value if isinstance(value, str) else f"{value:.7g}"


def _format_list_of_values(texts: list[str]) -> str:
    if len(texts) <= _MOST_LISTED:
        return ", ".join(texts)
    return f"{', '.join(texts[:3])}, …, {', '.join(texts[-2:])} ({len(texts):,} values)"


def _format_range(low: str, high: str) -> str:
    return low if low == high else f"{low} to {high}"


def _format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


# Layouts.


def _align_columns(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def _join_parts(*parts: str) -> str:
    return "\n\n".join(parts) + f"\n{_ABOUT_BRACKETS}"


def _format_list(result: xr.Dataset, lines: Mapping[str, str]) -> str:
    """Write the result's heading, and then a line for each title and its text."""
    listed = (f"{title.replace('_', ' '):<23} {text}" for title, text in lines.items())
    return "\n".join([_heading(result), "", *listed])


def _format_rows(cells: xr.DataArray, columns: Mapping[str, Column], *, whole: bool = True) -> str:
    """Write a row for each of `cells`, which gives the axes. Unless `whole`, a long table is cut short."""
    axes = [_value_column(cells[dim]) for dim in cells.dims]
    rows = [[*map(str, cells.dims), *columns]]
    for index in itertools.islice(np.ndindex(cells.shape), None if whole else _MOST_ROWS):
        values = [axis[along] for axis, along in zip(axes, index, strict=True)]
        rows.append([*values, *(column.item(index) for column in columns.values())])
    if left_out := cells.size + 1 - len(rows):
        return f"{_align_columns(rows)}\n… and {left_out:,} more cells, in the saved table."
    return _align_columns(rows)


def _fits_a_grid(cells: xr.DataArray, *, whole: bool) -> bool:
    """Say whether there are two axes, and not too many cells to show."""
    return cells.ndim == 2 and min(cells.shape) > 1 and (whole or cells.size <= 2 * _MOST_ROWS)


def _format_grid(cells: xr.DataArray, title: str, texts: Column) -> str:
    """Write `texts` with the first axis down and the second across, in as many parts as the width needs."""
    if len(set(texts.ravel())) == 1:
        return f"{title}\n{texts[0, 0]} in every cell"
    down, across = (_value_column(cells[dim]) for dim in cells.dims)
    row_names = ["{} \\ {}".format(*cells.dims), *down]
    body = np.vstack([across, texts])
    column_width = 2 + max(map(len, body.ravel()))
    columns_that_fit = max(1, (_WIDEST_LINE - max(map(len, row_names))) // column_width)
    parts = []
    for part in np.array_split(body, math.ceil(len(across) / columns_that_fit), axis=1):
        parts.append(_align_columns([[name, *row] for name, row in zip(row_names, part, strict=True)]))
    return f"{title}\n" + "\n\n".join(parts)
