"""A phase diagram as a Dataset.

Variables on the two axes are interpolated. Whatever was really simulated lies along the dimension "point",
under a name that starts with "simulated_". The checks of the line lie along "line_probe" and "line_check",
and those of the regions along "region_probe".
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxfield.diagram.accuracy import SCOUTS, estimate_maps
from jaxfield.diagram.axes import Axis, parameters_at
from jaxfield.diagram.interpolation import INTERVALS, NODES, SHAPE, Samples, Surface
from jaxfield.diagram.lines import LevelSet
from jaxfield.diagram.outcomes import GROWING, OUTCOMES, Classifier, tolerances_for
from jaxfield.diagram.parts import NOT_WHOLE, SIMULATED, axes_of
from jaxfield.diagram.trust import CONCLUSIVE_SHIFT, LEVEL, LONGER, Probes, RegionProbes
from jaxfield.errors import InputError, ResultWarning, warn
from jaxfield.measures.quantities import QUANTITIES
from jaxfield.problem.events import EventSet, RecordedEvent
from jaxfield.problem.grid import POINT
from jaxfield.results.labels import growth_rates_of, leading_probability
from jaxfield.results.manifest import Manifest, described_variable, quantity_of, update_manifest
from jaxfield.results.probabilities import Members

# A diagram's own variables and dimensions, which no parameter of it can be named after.
OWN_NAMES = (
    "outcome", "effective_members", "interpolation_error", "point_is_used", "line_probe", "line_check",
    "line_band", "line_shift", "line_moves", "line_overturns",
)  # fmt: skip


def build_diagram(
    points: xr.Dataset, used: NDArray, axes: Sequence[Axis], variable: str, event_set: EventSet
) -> xr.Dataset:
    """Interpolate the maps, and label them.

    Args:
        points: The simulated points, as the result of a sweep.
        used: Whether each is to be interpolated from. The others measure the error.
        variable: The probability whose transition the points were chosen for.
        event_set: The events that `points` was classified by.
    """
    samples, classifier = _samples_of(points, used, axes, event_set)
    watched, dims = list(tolerances_for(variable)), [axis.name for axis in axes]
    maps = estimate_maps(samples, classifier, watched)

    def on_axes(values: NDArray, description: str, units: str = "1") -> xr.Variable:
        return described_variable(dims, values.reshape(SHAPE), description, units)

    variables = {}
    for name in (name for name in maps.events if name.startswith("p_")):
        each = maps.events[name]
        for key, values in {
            name: each.probability,
            f"{name}_low": each.low,
            f"{name}_high": each.high,
        }.items():
            variables[key] = on_axes(values, f"interpolated {quantity_of(points[key]).description}")
    shares = np.array([maps.events[name].probability for name in OUTCOMES])
    shares = (shares / shares.sum(axis=0)).reshape(-1, *SHAPE)
    scouts = Surface(samples.select(used).first_members(SCOUTS), classifier, watched)
    growing = classifier(NODES, scouts.member_values())[GROWING][:, 0].copy()
    # A parameter of the user's keeps its name.
    name_of_shares = "share_" if "share" in points.coords else "share"
    variables |= {
        name_of_shares: described_variable(
            ("outcome", *dims), shares, "interpolated share of the members", "1"
        ),
        "wavenumber": on_axes(
            _commonest_wavenumber(
                samples.select(used), classifier, shares[OUTCOMES.index("pattern")].ravel()
            ),
            "commonest wavenumber among the members whose outcome is a pattern",
        ),
        GROWING: on_axes(growing, *QUANTITIES[GROWING]),
        "effective_members": on_axes(maps.members, "members that the interpolated estimate is worth"),
        "interpolation_error": described_variable(
            (), maps.events[variable].error, f"root mean square error in {variable}'s transition", "1"
        ),
        "point_is_used": described_variable(POINT, used, "the maps are interpolated from this point"),
    }
    coordinates = {"outcome": described_variable("outcome", np.array(OUTCOMES), "what became of a member")}
    for axis in axes:
        values = axis.values_at(np.arange(INTERVALS + 1))
        coordinates[axis.name] = described_variable(axis.name, values, *quantity_of(points[axis.name]))
    along_points = [str(name) for name, each in points.coords.items() if POINT in each.dims and name != POINT]
    # δ and λ* may follow from the axes.
    stencil = Surface(samples, classifier, watched).stencil
    for name in set(along_points) - set(dims):
        values = stencil.smooth(stencil.with_slopes(points[name].values[:, None]))
        coordinates[name] = on_axes(values.astype(float), *quantity_of(points[name]))

    simulated = points.rename({name: SIMULATED + str(name) for name in (*points.data_vars, *along_points)})
    diagram = xr.Dataset(variables, coordinates).merge(simulated)
    diagram = replace(Manifest.of(points), kind="diagram", variable=variable).attach(diagram)
    return _without_growth_carried_past_growth_rate(diagram, samples.nodes)


def _without_growth_carried_past_growth_rate(diagram: xr.Dataset, nodes: NDArray) -> xr.Dataset:
    """Mark growth where δ ≥ λ* only if the nearest simulated point on that side of λ* shows it.

    The members' growth has a kink at λ*, which interpolation rounds off, and so carries a little too far.
    `nodes` has the place of each simulated point.
    """
    growing, rates = diagram[GROWING], growth_rates_of(diagram)
    if rates is None:
        return diagram
    is_past = (diagram["delta"] >= rates).broadcast_like(growing).transpose(*growing.dims).values
    points = np.flatnonzero(is_past[tuple(nodes.T)])
    if not len(points):
        return diagram
    nearest = points[KDTree(nodes[points]).query(NODES)[1]]
    is_shown = diagram[SIMULATED + GROWING].values[nearest].reshape(SHAPE)
    return diagram.assign({GROWING: growing.copy(data=growing.values & (is_shown | ~is_past))})


def _samples_of(
    points: xr.Dataset, used: NDArray, axes: Sequence[Axis], event_set: EventSet
) -> tuple[Samples, Classifier]:
    """The points' members as plain arrays, and their classifier."""
    members = Members.of(points)
    # Of a function event that was lost, only the flags can be interpolated.
    lost = [f"is_{event.name}" for event in event_set.events if isinstance(event, RecordedEvent)]
    unneeded = {f"is_{event.name}" for event in event_set.events} - set(lost) | {axis.name for axis in axes}
    values, fixed = {}, {}
    for name in members.numbers.keys() - unneeded:
        if not points[name].ndim:
            fixed[name] = points[name].item()
        else:
            array = np.broadcast_to(members.numbers[name], members.present.shape)
            values[name] = array.astype(np.float32) if name in lost else array
    nodes = (
        np.column_stack([axis.positions_of(points[axis.name].values) for axis in axes]).round().astype(int)
    )
    corners = {(x, y) for x in (0, INTERVALS) for y in (0, INTERVALS)}
    if not corners <= set(map(tuple, nodes[used].tolist())) or nodes.min() < 0 or nodes.max() > INTERVALS:
        raise InputError(NOT_WHOLE)
    classifier = Classifier(event_set, axes, fixed, Manifest.of(points).config.duration)
    return Samples(nodes, values, members.present.sum(axis=1), used), classifier


def _commonest_wavenumber(samples: Samples, classifier: Classifier, share_of_patterns: NDArray) -> NDArray:
    """At each node, the wavenumber that most patterns have nearby. It is NaN where there are hardly any."""
    surface = Surface(samples, classifier, [])
    wavenumbers, is_pattern = samples.filled_values()["final_wavenumber"], surface.flags["pattern"]
    commonest, most = np.full(len(NODES), np.nan), np.zeros(len(NODES))
    for wavenumber in np.unique(wavenumbers[is_pattern]):
        share = surface.linear((is_pattern & (wavenumbers == wavenumber)).mean(axis=1))
        commonest[share > most], most = wavenumber, np.maximum(share, most)
    return np.where(share_of_patterns > 0.02, commonest, np.nan)


def level_set_of(diagram: xr.Dataset) -> LevelSet:
    """The 50 % line of the diagram's own variable."""
    variable = str(Manifest.of(diagram).variable)
    probability, low, high = (diagram[variable + end].values for end in ("", "_low", "_high"))
    return LevelSet.of_smooth_map(probability, low, high, LEVEL)


def add_line_probes(diagram: xr.Dataset, probes: Probes) -> xr.Dataset:
    """The diagram with what the checks of its line found. Distances become shares of its side."""
    axes, both = axes_of(diagram), ("line_check", "line_probe")
    variables = {
        "line_band": described_variable(
            "line_probe", probes.band / INTERVALS, "half the width of the line's band", "1"
        ),
        "line_shift": described_variable(
            both, probes.shifts / INTERVALS, "how far the line moves uphill", "1"
        ),
        "line_moves": described_variable(
            both, probes.moves, "the line moves by more than chance and its band"
        ),
        "line_overturns": described_variable(
            both, probes.overturns, "the line moves enough to change a conclusion"
        ),
    }
    shifts = np.where(np.isfinite(probes.shifts), probes.shifts, np.nan)
    moved = parameters_at(axes, (probes.centres + shifts[..., None] * probes.normals).reshape(-1, 2))
    coordinates = {
        "line_check": described_variable("line_check", np.array(probes.checks), "what was changed")
    }
    for name, values in parameters_at(axes, probes.centres).items():
        description, units = quantity_of(diagram[name])
        coordinates[f"probe_{name}"] = described_variable(
            "line_probe", values, f"{description} on the line", units
        )
        variables[f"moved_{name}"] = described_variable(
            both, moved[name].reshape(shifts.shape), f"{description} on the moved line", units
        )
    return diagram.assign(variables).assign_coords(coordinates)


def add_region_probes(diagram: xr.Dataset, probes: RegionProbes) -> xr.Dataset:
    """The diagram with what a longer run changed far from its line."""
    of_probes = partial(described_variable, "region_probe")
    variables = {
        "region_probe": of_probes(probes.points, "number of the point that was run for longer"),
        "region_change": of_probes(probes.changes, f"change in the probability with {LONGER}", "1"),
        "region_overturns": of_probes(
            probes.overturns, "the probability changes enough to change a conclusion"
        ),
    }
    # A parameter of the user's keeps its name.
    return diagram if variables.keys() & diagram.coords.keys() else diagram.assign(variables)


def transient_points(diagram: xr.Dataset) -> xr.Dataset:
    """The two axes' values, and `region_change`, at each probe where a longer run changes a conclusion."""
    if "region_overturns" not in diagram.data_vars or "region_probe" not in diagram.dims:
        return xr.Dataset(coords={"region_probe": []})
    is_kept = diagram["region_overturns"] & diagram["region_probe"].isin(diagram[POINT])
    probes = diagram["region_change"][is_kept]
    columns = {"region_change": probes.values}
    for axis in axes_of(diagram):
        columns[axis.name] = diagram[SIMULATED + axis.name].sel({POINT: probes["region_probe"].values}).values
    return xr.Dataset({name: ("region_probe", values) for name, values in columns.items()})


def rebuild_diagram(earlier: xr.Dataset, points: xr.Dataset, event_set: EventSet) -> xr.Dataset:
    """A diagram again, from its points as `classify` has classified them anew."""
    before = Manifest.of(earlier)
    variable = str(before.variable) if before.variable in points else leading_probability(points)
    diagram = build_diagram(points, earlier["point_is_used"].values, axes_of(earlier), variable, event_set)
    diagram = update_manifest(diagram, member_runs=before.member_runs)
    # A function that was lost can't classify interpolated members, so its map stays as it was made.
    for event in event_set.events:
        if isinstance(event, RecordedEvent):
            names = [f"p_{event.name}{end}" for end in ("", "_low", "_high")]
            diagram = diagram.assign({name: earlier[name].variable for name in names})
    # The checks hold only for the map that they were made on.
    is_same_question = (variable, Manifest.of(points).config) == (before.variable, before.config)
    if is_same_question and points[variable].variable.equals(earlier[SIMULATED + variable].variable):
        probes = {"line_probe", "region_probe"}
        checks = {name: each for name, each in earlier.data_vars.items() if probes & set(each.dims)}
        diagram = diagram.assign(checks)
    return diagram


def warn_of_diagram(diagram: xr.Dataset) -> None:
    """Warn if the diagram has no line, or if a check changed it so far as to change a conclusion."""
    variable, axes = str(Manifest.of(diagram).variable), axes_of(diagram)
    if not level_set_of(diagram).pieces():
        ranges = " and ".join(f"{axis.name} from {axis.low:g} to {axis.high:g}" for axis in axes)
        least, most = float(diagram[variable].min()), float(diagram[variable].max())
        found = (
            f"is {most:.2f} throughout" if most - least < 0.005 else f"stays from {least:.2f} to {most:.2f}"
        )
        warn(
            f"There is no transition: over {ranges}, {variable} {found}, and never crosses {LEVEL:g}. Give "
            "other ranges in over, or another variable.",
            ResultWarning,
        )
    elif "line_overturns" in diagram and diagram["line_overturns"].any():
        checks = diagram["line_check"].values[diagram["line_overturns"].any("line_probe").values]
        places = int(diagram["line_overturns"].any("line_check").sum())
        warn(
            f"At {places} of the {diagram.sizes['line_probe']} places tried, the {100 * LEVEL:g} % line of "
            f"{variable} moves by over {100 * CONCLUSIVE_SHIFT:g} % of the diagram's side with "
            f"{', or '.join(checks)}. There it shows those settings as much as the model. See "
            "line_shift, and run again with them changed.",
            ResultWarning,
        )
    transients = transient_points(diagram)
    if count := transients.sizes["region_probe"]:
        worst = transients.isel(region_probe=int(np.abs(transients["region_change"].values).argmax()))
        place = ", ".join(f"{axis.name}={worst[axis.name].item():.4g}" for axis in axes)
        warn(
            f"At {count} of the {diagram.sizes['region_probe']} places tried within the regions, {variable} "
            f"changes with {LONGER}, by as much as {worst['region_change'].item():+.2f} at {place}. There "
            "the diagram shows a transient. See region_change, and run again with a longer duration.",
            ResultWarning,
        )
