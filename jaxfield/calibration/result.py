"""What a calibration found."""

import json
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy.special import stdtrit

from jaxfield.measures.quantities import PROBABILITIES
from jaxfield.results.labels import add_descriptions
from jaxfield.results.manifest import Manifest, update_manifest


@dataclass(frozen=True, repr=False)
class Calibration:
    """The result of `calibrate`.

    Attributes:
        params: The fitted values, in the form of `fit`.
        history: The loss, the ensemble's means and each fitted number, at each iteration.
        check: What fresh members did under `simulate`, each figure with `_low` and `_high` (95 %).
        met: Whether they meet the aims. None if the only aim was the user's own loss.
        verdict: The same in words, with anything that went wrong.

    Example:
        fit = jf.calibrate("A", jf.saturation, fit={"threshold": 10}, delta=140, target_amplitude=15,
                           duration=0.1, iterations=10)
        print(fit.params["threshold"], fit.met)
    """

    params: dict[str, Any]
    history: xr.Dataset
    check: xr.Dataset
    met: bool | None
    verdict: str

    def __repr__(self) -> str:
        values = (
            f"{name}={x:.6g}" if isinstance(x, float) else f"{name}=…" for name, x in self.params.items()
        )
        return f"<Calibration {', '.join(values)}. {self.verdict}>"

    def to_dataset(self) -> xr.Dataset:
        """The history, the check under names that start with "check_", and `params` as JSON in attrs."""
        check = self.check.rename({name: f"check_{name}" for name in self.check})
        met = {} if self.met is None else {"met": int(self.met)}
        params = json.dumps(_plain(self.params), ensure_ascii=False)
        others = {**Manifest.of(self.history).others, **met, "params": params, "verdict": self.verdict}
        return update_manifest(self.history.assign(check), others=others)


def _plain(tree: Any) -> Any:
    """Nested dicts and lists. Any other kind of pytree becomes a dict from each leaf's path to its values."""
    if isinstance(tree, dict):
        return {str(name): _plain(value) for name, value in tree.items()}
    if isinstance(tree, list | tuple):
        return [_plain(value) for value in tree]
    leaves = {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}
    plain = {path: np.asarray(leaf).tolist() for path, leaf in leaves.items() if not callable(leaf)}
    return plain.get("", plain)


def check_of(run: xr.Dataset) -> xr.Dataset:
    """A run's probabilities with exact intervals, and its late means with Student's."""
    members = run.sizes["member"]
    # Rounding must not drop the record at exactly four fifths.
    late = run["median_amplitude"].sel(time=slice(0.8 * Manifest.of(run).config.duration * (1 - 1e-9), None))
    samples = {
        "median_amplitude": np.log(late.values.astype(float)).mean(-1),
        "order": run["late_order"].values,
        "inhibition_spent": run["late_inhibition_spent"].values,
    }
    ends = ("", "_low", "_high")
    figures = {name: tuple(float(run[name + end]) for end in ends) for name in PROBABILITIES}
    for name, values in samples.items():
        margin = stdtrit(members - 1, 0.975) * values.std(ddof=1, dtype=float) / np.sqrt(members)
        estimate = values.mean(dtype=float) + margin * np.array([0, -1, 1])
        figures[name] = tuple(np.exp(estimate) if name == "median_amplitude" else estimate)
    variables = {name + end: x for name in figures for end, x in zip(ends, figures[name], strict=True)}
    return add_descriptions(
        Manifest.of(run).attach(xr.Dataset(variables | {"still_growing": bool(run["still_growing"])}))
    )
