"""Neighbouring groups see nearly the same observations, so they are solved together, a group to a lane."""

from typing import Final, NamedTuple

import numpy as np
from scipy import sparse

from assim.arrays import Floats, Ints
from assim.lanes import LANES

# A group follows the one before it into a bundle if it shares this much of its places with it.
_LEAST_SHARED: Final = 0.5


class Bundles(NamedTuple):
    first_group: Ints  # (bundles + 1,)
    place_start: Ints  # (bundles + 1,) into the two below
    place: Ints  # near any group of the bundle
    taper: Floats  # (places of all bundles, LANES)


def bundle(taper: sparse.csr_array) -> Bundles:
    """`taper` is (groups, places)."""
    near = sparse.csr_array(taper > 0)
    sizes, groups = np.diff(near.indptr), np.arange(near.shape[0])
    shared = np.diff(near[1:].multiply(near[:-1]).indptr)
    breaks = np.append(True, shared < _LEAST_SHARED * np.maximum(sizes[1:], sizes[:-1]))
    lane = (groups - np.maximum.accumulate(np.where(breaks, groups, 0))) % LANES
    first_group = np.append(np.flatnonzero(lane == 0), len(groups))

    entries = taper.tocoo()
    number = (np.cumsum(lane == 0) - 1)[entries.row]
    keys, entry = np.unique(number * taper.shape[1] + entries.col, return_inverse=True)
    lanes = np.zeros((len(keys), LANES), np.float32)
    lanes[entry, lane[entries.row]] = entries.data
    number, place = np.divmod(keys, taper.shape[1])
    return Bundles(first_group, np.searchsorted(number, np.arange(len(first_group))), place, lanes)
