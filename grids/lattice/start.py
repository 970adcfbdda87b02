"""The start of a process on a lattice, from any of the ways that users give it."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ...models.errors import ModelError, choices
from ...models.jump import JumpProcess
from ...models.network import Network

# Results hold their mass to their own tolerance, which may be loose; a larger gap is a mistake.
MASS_SLACK = 1e-3


def lattice_start(model: JumpProcess, initial: Any = None) -> tuple[Network, np.ndarray, np.ndarray]:
    """Return the network, the states (d, m) that the process may start in, and their probabilities (m,).

    `initial` is None for the model's own start, a mapping of species to counts, an array of probabilities indexed by
    count, a DataArray with the counts as coordinates, or an earlier result, of which the last time is taken.
    """
    if isinstance(initial, Real):
        initial = {_only_variable(model.network().variables, initial): initial}
    if initial is None or (isinstance(initial, Mapping) and not isinstance(initial, xr.Dataset)):
        network = model.network(initial)
        return network, np.asarray(network.start, dtype=np.int64)[:, None], np.ones(1)
    network = model.network()
    counts, weights = read_law(initial, network.variables, network.species)
    likeliest = _likeliest(network, counts, weights, initial)
    network = model.network(likeliest)
    states = np.array([counts.get(name, np.full(len(weights), start)) for name, start in _starts(network)])
    _check_states(network, states, counts)
    return network, states, weights


def read_law(
    initial: Any, variables: tuple[str, ...], species: tuple[str, ...]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the counts of each species that a distribution names, where it has mass, and that mass."""
    law = _labelled(initial, variables, species)
    weights = law.values.astype(float).ravel()
    if not np.isfinite(weights).all() or (weights < 0).any():
        raise ModelError("The initial distribution has negative or non-finite entries. Give probabilities.")
    if abs(weights.sum() - 1) > MASS_SLACK:
        raise ModelError(f"The initial distribution has mass {weights.sum():.6g}, not 1. Divide it by its sum.")
    names = [name for name in dict.fromkeys((*variables, *species)) if name in law.coords]
    for dimension in law.dims:
        if not any(dimension in law[name].dims for name in names):
            raise ModelError(
                f"The initial distribution runs along {dimension!r}, which has no counts of a species as its "
                f"coordinate. {choices(dimension, species)}"
            )
    counts = {}
    for name in names:
        values = law[name].broadcast_like(law).transpose(*law.dims).values.ravel()[weights > 0]
        if (values != np.round(values)).any() or (values < 0).any():
            raise ModelError(f"The initial distribution has mass where {name} is negative or not a whole count.")
        counts[name] = values.astype(np.int64)
    return counts, weights[weights > 0] / weights.sum()


def _only_variable(variables: tuple[str, ...], count: Real) -> str:
    if len(variables) != 1:
        raise ModelError(f"initial={count} does not say which species it counts. Give a mapping of species to counts.")
    return variables[0]


def _starts(network: Network) -> list[tuple[str, int]]:
    return list(zip(network.variables, network.start.tolist(), strict=True))


def _labelled(initial: Any, variables: tuple[str, ...], species: tuple[str, ...]) -> xr.DataArray:
    """Return a distribution as a DataArray with no time dimension."""
    if isinstance(initial, xr.Dataset):
        if "probability" not in initial:
            raise ModelError(
                "The result given as initial has no 'probability'. Use one from evolve, stationary or "
                "quasi_stationary by the master equation."
            )
        initial = initial["probability"]
    if isinstance(initial, xr.DataArray):
        law = initial.isel(time=-1) if "time" in initial.dims else initial
        unlabelled = [name for name in law.dims if name in species and name not in law.coords]
        return law.assign_coords({name: np.arange(law.sizes[name]) for name in unlabelled})
    try:
        array = np.asarray(initial, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"initial={initial!r} is neither a mapping of species to counts nor a distribution over the counts."
        ) from None
    if array.ndim not in (len(variables), len(species)):
        raise ModelError(
            f"The initial array has shape {array.shape}, but needs one axis for each of {', '.join(variables)}, "
            "indexed by count. For a single state, give a mapping of species to counts."
        )
    names = variables if array.ndim == len(variables) else species
    return xr.DataArray(array, coords={name: np.arange(n) for name, n in zip(names, array.shape, strict=True)})


def _likeliest(network: Network, counts: dict[str, np.ndarray], weights: np.ndarray, initial: Any) -> dict[str, int]:
    """Return the likeliest state in all the species. It fixes the conserved totals."""
    mode = int(weights.argmax())
    state = {
        name: int(values[mode]) for name, values in counts.items() if name in (*network.counted, *network.variables)
    }
    if any(name not in counts for name in network.variables if name in network.counted):
        return state
    states = np.array([counts.get(name, np.full(len(weights), start)) for name, start in _starts(network)])
    for name, values in zip(network.species, network.report(states), strict=True):
        if name in state or name not in network.counted:
            continue
        shift = 0.0
        if isinstance(initial, xr.Dataset) and name in initial.get("species", ()) and "expectation" in initial:
            # The earlier run may have had other totals than the model's own start. Its means give them away.
            shift = float(np.ravel(initial["expectation"].sel(species=name))[-1] - values @ weights)
        state[name] = round(values[mode] + shift)
    return state


def _check_states(network: Network, states: np.ndarray, counts: dict[str, np.ndarray]) -> None:
    reported = dict(zip(network.species, network.report(states), strict=True))
    for name, values in counts.items():
        if name in network.counted and (reported[name] != values).any():
            raise ModelError(
                f"The initial distribution mixes states with different conserved totals, or holds {name} at more than "
                "one value although no reaction changes it. Solve for each total separately."
            )
    allowed = network.allowed.at(network.variables, states) != 0
    if not allowed.all():
        state = network.describe(states[:, allowed.argmin()])
        raise ModelError(
            f"The initial distribution has mass at {state}, which the model's constraints or conserved totals rule "
            "out. Check its shape: an array is indexed by count, from 0."
        )
