"""Sets of nodes: integrals over them, and changes within them."""

from functools import cached_property

import numpy as np

from ibfem.fem.kernels import pointer
from ibfem.fem.space.partition import Partition


def _spans(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(mask, prepend=False, append=False))


class Region:
    """Kept as runs of consecutive indices, which are few, and quick to sum over."""

    def __init__(self, partition: Partition, volumes: np.ndarray, mask: np.ndarray) -> None:
        self._partition, self._lib = partition, partition.lib
        owned = mask & partition.is_owned
        self._spans = _spans(mask)
        self._owned, self._all = pointer(_spans(owned)), pointer(self._spans)
        self._volumes = pointer(volumes := volumes[owned])
        self.volume = float(partition.sum(np.array([volumes.sum()]))[0])

    @cached_property
    def mask(self) -> np.ndarray:
        lengths = np.diff(self._spans, prepend=0, append=self._partition.size)
        return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)

    @cached_property
    def owned(self) -> np.ndarray:
        """This rank's own nodes in it."""
        return np.flatnonzero(self.mask & self._partition.is_owned)

    def local_sums(self, fields: np.ndarray) -> np.ndarray:
        """This rank's part of the integral of each field in a stack."""
        size = self._partition.size
        sums = np.empty(len(fields) if fields.ndim > 1 else 1)
        spans = len(self._owned) // 2, self._owned
        self._lib.span_sums(*spans, self._volumes, len(sums), size, pointer(fields), pointer(sums))
        return sums

    def means(self, fields: np.ndarray) -> np.ndarray:
        return self._partition.sum(self.local_sums(fields)) / self.volume

    def adjust(self, field: np.ndarray, scale: float = 1.0, shift: float = 0.0) -> None:
        """field = field * scale + shift, within the region."""
        self._lib.span_affine(len(self._all) // 2, self._all, scale, shift, pointer(field))
