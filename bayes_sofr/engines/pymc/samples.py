"""Finding the draws in a group of ArviZ's, also after they were selected, thinned or stacked."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from bayes_sofr.base.arrays import Array
from bayes_sofr.engines.pymc import compatibility

if TYPE_CHECKING:
    import xarray as xr

# What ArviZ calls the dimension into which it stacks the chains.
_STACKED_DIMS = ("sample", "__sample__")


@dataclass(frozen=True, eq=False)
class Samples:
    """The draws of one group, such as the posterior, as a list that runs chain after chain.

    Attributes
    ----------
    dataset : xarray.Dataset
        The group.
    positions : dict of arrays of shape (samples,)
        Each sample's position along each of the dataset's dimensions that count draws.
    chains : array of shape (samples,)
        The number of each sample's chain, counted from 0.
    labels : MultiIndex
        Each sample's coordinates `chain` and `draw`, by which it is found in another group.
    """

    dataset: "xr.Dataset"
    positions: dict[str, Array]
    chains: Array
    labels: pd.MultiIndex

    def __len__(self) -> int:
        return len(self.chains)

    def __contains__(self, name: str) -> bool:
        """Return whether the group has draws of the variable."""
        return name in self.dataset and set(self.positions) <= set(self.dataset[name].dims)

    @property
    def names(self) -> list[str]:
        """The names of the variables that have draws."""
        return [str(name) for name in self.dataset.data_vars if str(name) in self]

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains and their length. Chains of unequal lengths count as one."""
        _, lengths = np.unique(self.chains, return_counts=True)
        return (len(lengths), int(lengths[0])) if np.ptp(lengths) == 0 else (1, len(self))

    def element_dims(self, name: str) -> list[str]:
        """Return a variable's dimensions other than those that count draws."""
        return [str(dim) for dim in self.dataset[name].dims if dim not in self.positions]

    def values(self, name: str) -> Array:
        """Return a variable's draws, with the shape (samples, *elements)."""
        variable = self.dataset[name].variable.transpose(*self.positions, ...)
        return variable.to_numpy()[tuple(self.positions.values())]

    def take(self, chosen: Array) -> Self:
        """Return the samples that these positions or this mask select."""
        positions = {dim: along[chosen] for dim, along in self.positions.items()}
        return replace(
            self, positions=positions, chains=self.chains[chosen], labels=self.labels[chosen]
        )


def samples_in(idata: object, group: str, like: Samples | None = None) -> Samples | None:
    """Return the draws in a group, or with `like` those that have the same labels.

    Return None if there is no such group, if it has no draws, or if it lacks some of `like`.
    """
    dataset = compatibility.group(idata, group)
    samples = None if dataset is None else _locate(dataset)
    if samples is None or like is None or samples.labels.equals(like.labels):
        return samples
    if not samples.labels.is_unique:
        return None
    found = samples.labels.get_indexer(like.labels)
    return samples.take(found) if (found >= 0).all() else None


def _locate(dataset: "xr.Dataset") -> Samples | None:
    """Return the dataset's draws, or None if nothing in it counts draws."""
    if "draw" in dataset.dims or ("draw" in dataset.coords and dataset["draw"].ndim == 0):
        return _on_grid(dataset, "draw")
    if {"chain", "draw"} <= set(dataset.coords):
        return _stacked(dataset)
    dim = next((dim for dim in _STACKED_DIMS if dim in dataset.dims), None)
    return None if dim is None else _on_grid(dataset, dim)


def _on_grid(dataset: "xr.Dataset", draw_dim: str) -> Samples:
    """Return draws that lie by chain and draw. Selecting one of either has dropped its axis."""
    for dim in ("chain", draw_dim):
        if dim not in dataset.dims:
            dataset = dataset.expand_dims(dim)
    chains, draws = np.indices((dataset.sizes["chain"], dataset.sizes[draw_dim])).reshape(2, -1)
    labels = [dataset["chain"].to_numpy()[chains], dataset[draw_dim].to_numpy()[draws]]
    positions = {"chain": chains, draw_dim: draws}
    return Samples(dataset, positions, chains, pd.MultiIndex.from_arrays(labels))


def _stacked(dataset: "xr.Dataset") -> Samples:
    """Return draws that lie along one dimension, put back in the order of their chains."""
    chains, draws = np.broadcast_arrays(dataset["chain"].to_numpy(), dataset["draw"].to_numpy())
    _, numbers = np.unique(chains, return_inverse=True)
    positions = {str(dataset["draw"].dims[0]): np.arange(len(draws))}
    samples = Samples(dataset, positions, numbers, pd.MultiIndex.from_arrays([chains, draws]))
    return samples.take(np.lexsort((draws, numbers)))
