"""The saved results that a command starts from, and the slices that it chooses."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr

import jaxfield as jf
from jaxfield.api.replay import place_of
from jaxfield.cli import study
from jaxfield.cli.values import literal
from jaxfield.errors import InputError
from jaxfield.validation import suggestion


def given_values(paths: Mapping[str, Path | None], flags: Mapping[str, Any]) -> dict[str, Any]:
    """The paths and flags that were given. The first path may be a study, which names the results."""
    (name, first), *_ = paths.items()
    is_study = first is not None and first.suffix.lower() == ".toml"
    given = study.given_values(
        first if is_study else None, {**paths, **flags, name: None if is_study else first}
    )
    if name not in given:
        raise InputError(
            f'There is no result to start from. Give its path, or a study file with {name} = "…".'
        )
    return given


def sliced(path: str | Path, values: Mapping[str, Any]) -> xr.Dataset:
    """The result at these values of its axes."""
    result = jf.load(path)
    for name, value in values.items():
        known = [str(each) for each, coordinate in result.coords.items() if coordinate.dims in ((), (each,))]
        if name not in known:
            raise InputError(f"{path} has no axis {name!r}. {suggestion(name, known)}")
        place = place_of(result[name], literal(value) if result[name].dtype.kind in "iuf" else str(value))
        result = result.isel({name: place}) if name in result.dims else result
    return result
