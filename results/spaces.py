"""Storing the space of a continuum solution in a Dataset, and getting it back."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..grids.space import Space
from ..grids.tensor import Axis, TensorSpace
from ..models.errors import ModelError
from .layout import Entry, Layout, with_derived

if TYPE_CHECKING:
    import xarray as xr


def continuum_layout(
    variables: Sequence[str], space: Any, derived: Mapping[str, Any] | None = None, size: float | None = None
) -> Layout:
    """Lay out a tensor space along its variables, and a mesh along `node` as UGRID asks."""
    names = tuple(variables)
    if isinstance(space, TensorSpace):
        return _tensor_layout(names, space, derived, size)
    coords: dict[str, Entry] = {name: (("node",), x, {}) for name, x in zip(names, space.nodes, strict=True)}
    coords = with_derived(coords, derived, size) | {"weight": (("node",), space.weights, {})}
    topology = {
        "cf_role": "mesh_topology",
        "topology_dimension": np.int32(2),
        "node_coordinates": " ".join(names),
        "face_node_connectivity": "mesh_faces",
        "face_dimension": "face",
    }
    faces = {"cf_role": "face_node_connectivity", "start_index": np.int32(0)}
    extras: dict[str, Entry] = {
        "mesh": ((), np.int32(0), topology),
        "mesh_faces": (("face", "corner"), space.triangles.T.astype(np.int32), faces),
        "mesh_elements": (("element", "element_node"), space.elements.astype(np.int32), {}),
    }
    return Layout(
        names,
        ("node",),
        space.weights.shape,
        coords,
        extras=extras,
        field_attrs={"mesh": "mesh", "location": "node"},
        interpolant=json.dumps({"kind": "triangles", "degree": int(space.degree), "shape": [space.weights.size]}),
    )


def _tensor_layout(
    names: tuple[str, ...], space: TensorSpace, derived: Mapping[str, Any] | None, size: float | None
) -> Layout:
    axes = dict(zip(names, space.axes, strict=True))
    coords = with_derived({name: ((name,), axis.nodes, {}) for name, axis in axes.items()}, derived, size)
    coords["weight"] = (names, space.weights.reshape(space.shape), {})
    if len(names) > 1:
        for name, axis in axes.items():
            coords[f"{name}_weight"] = ((name,), axis.weights, {"long_name": f"quadrature weight along {name}"})
    interpolant = {
        "kind": "tensor",
        "shape": space.shape,
        "degree": [int(axis.degree) for axis in space.axes],
        "sliding": [bool(axis.sliding) for axis in space.axes],
        "periodic": [bool(axis.periodic) for axis in space.axes],
        "cuts": np.asarray(space.cuts).tolist(),
    }
    return Layout(names, names, space.shape, coords, interpolant=json.dumps(interpolant))


def variables_of(dataset: "xr.Dataset") -> list[str]:
    """Return the independent species of a result that has a state space."""
    names = getattr(dataset, "attrs", {}).get("independent_species", "").split()
    if not names or any(name not in dataset.coords for name in names):
        raise ModelError("Expected a whole result with values on states, such as the Dataset from evolve.")
    return names


def spatial_dims(dataset: "xr.Dataset") -> tuple[str, ...]:
    """Return the dimensions that a result's fields run along."""
    swept = dataset.attrs.get("swept", "").split()
    dims = (dim for name in variables_of(dataset) for dim in dataset[name].dims)
    return tuple(dict.fromkeys(str(dim) for dim in dims if dim not in swept))


def unpadded(dataset: "xr.Dataset") -> "xr.Dataset":
    """Return one point of a sweep without the padding that made the points' grids the same size."""
    swept = dataset.attrs.get("swept", "").split()
    moving = any(dim in dataset[name].dims for name in variables_of(dataset) for dim in swept)
    if moving or ("interpolant" in dataset.data_vars and dataset["interpolant"].ndim):
        raise ModelError("The points of this sweep have different grids. Select one first, as in ds.sel(N=100).")
    for name in variables_of(dataset):
        nodes = dataset[name]
        if nodes.ndim == 1 and nodes.dtype.kind == "f" and np.isnan(nodes.values[-1]):
            dataset = dataset.isel({nodes.dims[0]: slice(int(nodes.count()))})
    return dataset


def space_of(dataset: "xr.Dataset") -> Space:
    """Rebuild the space of a continuum result."""
    dataset = unpadded(dataset)
    names = variables_of(dataset)
    text = dataset["interpolant"].item() if "interpolant" in dataset.data_vars else dataset.attrs.get("interpolant")
    if not text:
        raise ModelError("This result has no interpolant, as it does not come from a continuum method.")
    stored = json.loads(text)
    if [dataset.sizes[dim] for dim in spatial_dims(dataset)] != stored["shape"]:
        raise ModelError("Some nodes of this result have been dropped. Pass the whole result, and select afterwards.")
    if stored["kind"] == "triangles":
        from ..grids.mesh.space import TriangleSpace

        elements = dataset["mesh_elements"].dropna("element", how="all").dropna("element_node", how="all")
        return TriangleSpace(
            np.stack([dataset[name].values for name in names]), elements.values.astype(int), stored["degree"]
        )
    weights = [dataset["weight" if len(names) == 1 else f"{name}_weight"].values for name in names]
    nodes = [dataset[name].values for name in names]
    parts = zip(nodes, weights, stored["degree"], stored["sliding"], stored["periodic"], strict=True)
    axes = tuple(Axis(*part) for part in parts)
    cuts = np.reshape(stored["cuts"], (-1, len(names) + 1))
    return TensorSpace(axes, cuts, dataset["weight"].transpose(*spatial_dims(dataset)).values)
