"""What the commands print."""

import platform
from importlib import metadata

import jax
import numpy as np
import xarray as xr

import jaxfield as jf
from jaxfield.cli.tables import aligned, estimates, fits_a_grid, grid, listing, plain, text_of
from jaxfield.engine.machine import describe_devices, host_memory, unused_gpu
from jaxfield.measures.quantities import PROBABILITIES
from jaxfield.measures.signals import SignalSummary
from jaxfield.model.field import coupling_norm, has_waves
from jaxfield.problem.config import own_measure_names, summaries
from jaxfield.results.labels import event_definitions, has_a_network, leading_probability
from jaxfield.validation import choice

_ORDER_OF_SITES = "Entropy, order and P(pattern) depend on the order of the sites. Synchrony does not."


def _probabilities(result: xr.Dataset) -> dict[str, str]:
    """The title of each. A network's synchrony is first, and the user's are last."""
    titles = PROBABILITIES | {f"p_{name}": f"P({name})" for name in event_definitions(result)}
    first = [leading_probability(result)] if has_a_network(result) else []
    return {name: titles[name] for name in (*first, *titles) if name in result}


def _heading(result: xr.Dataset) -> str:
    fixed = [f"{name} {text_of(value.item())}" for name, value in result.coords.items() if value.ndim == 0]
    first = "scheme {scheme}, inhibition {inhibition}, {duration:g} s, seed {seed}, {dtype} on {device}"
    lines = [first.format(**result.attrs), ", ".join(fixed), _ORDER_OF_SITES * has_a_network(result)]
    return "\n".join(filter(None, lines))


def of_fields(fields: list[jf.Field]) -> str:
    """A row for each field."""
    rows = [["field", "sites", "growth rate (1/s)", "fastest wave (cycles)", "‖C‖ (1/s)", "pair (Hz)"]]
    for field in fields:
        wave = np.unravel_index(field.spectrum.argmax(), field.spectrum.shape) if has_waves(field) else "-"
        rates = f"{field.growth_rate:.9g}", ", ".join(map(str, wave)), f"{coupling_norm(field):.4g}"
        rows.append([field.name, str(field.sites), *rates, f"{field.pair.frequency:.3f}"])
    return aligned(rows)


def _listing(result: xr.Dataset, lines: dict[str, str]) -> str:
    listed = (f"{title.replace('_', ' '):<23} {text}" for title, text in lines.items())
    return "\n".join([_heading(result), "", *listed])


def _typical(run: xr.Dataset) -> list[str]:
    own = [f"late_{name}" for name in own_measure_names(run.attrs)]
    own += [each.name for each in summaries(run.attrs) if isinstance(each, SignalSummary)]
    return ["late_entropy", "late_order", "late_synchrony", "final_median_amplitude", *own]


def of_run(run: xr.Dataset) -> str:
    """The ensemble's probabilities and typical measures."""
    lines = {"members": f"{run.sizes['member']}, of which {int(run['escaped'].sum())} escaped"}
    for name, title in _probabilities(run).items():
        lines[title] = estimates(run, name)(())
    for name in _typical(run):
        lines[name] = f"{np.median(run[name]):.4g} (median member)"
    return _listing(run, lines)


def of_calibration(fit: "jf.Calibration") -> str:
    """The fitted values, and what fresh members did with them."""
    lines = {f"fitted {name}": text_of(value) for name, value in fit.params.items()}
    for name in ("median_amplitude", "order", "inhibition_spent", *PROBABILITIES):
        lines[PROBABILITIES.get(name, name)] = estimates(fit.check, name)(())
    return f"{_listing(fit.history, lines)}\n{fit.verdict} The brackets hold 95 % intervals."


def of_replay(run: xr.Dataset) -> str:
    """The member's numbers."""
    lines = {
        "member": str(run["member"].item()),
        "matches the stored one": "yes" if run.attrs["matched"] else "NO",
    }
    return _listing(run, lines | {name: f"{run[name].item():.4g}" for name in _typical(run)})


def of_sweep(sweep: xr.Dataset, *, whole: bool) -> str:
    """Each probability, with 95 % intervals. Unless `whole`, a long table is cut short."""
    cells, growing = sweep["members"], sweep["still_growing"].values
    if fits_a_grid(cells, whole=whole):
        parts = [
            grid(cells, title, estimates(sweep, name, ".2f")) for name, title in _probabilities(sweep).items()
        ]
        if cells.min() < cells.max():
            parts.append(grid(cells, "members", plain(cells)))
        else:
            parts[0] = f"{int(cells.max()):,} members in each cell\n\n{parts[0]}"
        if growing.any():
            parts.append(grid(cells, "still growing", lambda place: "yes" if growing[place] else "-"))
        return _framed(_heading(sweep), *parts)
    columns = {title: estimates(sweep, name) for name, title in _probabilities(sweep).items()}
    columns = {"members": plain(cells), **columns, "": lambda place: "still growing" * int(growing[place])}
    return _framed(_heading(sweep), listing(cells, columns, whole=whole))


def of_boundary(found: xr.Dataset) -> str:
    """A row for each search."""
    title = "{search} where {variable} = {level:g}".format(**found.attrs)
    columns = {title: estimates(found, "boundary", ".4g"), "status": plain(found["status"])}
    return _framed(_heading(found), listing(found["status"], columns, whole=True))


def of_tail(tail: xr.Dataset) -> str:
    """A row for each cell."""
    name = tail.attrs["rare_variable"]
    columns = {name: estimates(tail, name, ".2e")} | {
        each: plain(tail[each]) for each in ("populations", "status")
    }
    return _framed(_heading(tail), listing(tail["status"], columns, whole=True))


def of_comparison(result: xr.Dataset, variable: str | None) -> str:
    """The differences in each probability, or in one variable."""
    known = [str(name) for name in result.data_vars if f"{name}_low" in result]
    chosen = (
        [choice("variable", variable, known)]
        if variable
        else [name for name in known if name.startswith("p_")]
    )
    cells, heading = result["paired"], f"({result.attrs['a'] or 'A'}) − ({result.attrs['b'] or 'B'})"
    columns = {name: estimates(result, name, "+.2f" if name.startswith("p_") else "+.3g") for name in chosen}
    heading += f"\n{_ORDER_OF_SITES}" * has_a_network(result)
    if fits_a_grid(cells, whole=False):
        return _framed(heading, *(grid(cells, name, column) for name, column in columns.items()))
    return _framed(heading, listing(cells, columns, whole=True))


def of_survival(shares: xr.Dataset) -> str:
    """The shares after each quarter of the run."""
    moments = (shares.isel(time=quarter * (shares.sizes["time"] - 1) // 4) for quarter in (1, 2, 3, 4))
    columns = {f"by {each['time'].item():.4g} s": estimates(each, "share", ".2f") for each in moments}
    return _framed(_heading(shares), listing(shares["share"].isel(time=0), columns, whole=True))


def _framed(*parts: str) -> str:
    return "\n\n".join(parts) + "\nThe brackets hold 95 % intervals."


def of_machine() -> str:
    """Versions and devices, and what is wrong if a GPU lies unused."""
    lines = {"jaxfield": jf.__version__, "python": platform.python_version()}
    lines |= {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "xarray")}
    lines |= {"backend": jax.default_backend(), "devices": describe_devices()}
    lines["memory"] = f"{host_memory() / 1e9:.1f} GB"
    problem = unused_gpu()
    return "\n".join(f"{name:<10}{text}" for name, text in lines.items()) + (
        f"\n\n{problem}" if problem else ""
    )
