"""Random numbers that are a function of seed, name and step, and so have no state to lose."""

import struct
from hashlib import blake2b
from operator import add, attrgetter

import numpy as np

from ibfem.mechanisms.gating.master import Array

_WORDS = struct.Struct("<8Q")


class Stream:
    def __init__(self, seed: int, name: str) -> None:
        self.key = f"{seed}:{name}:".encode()

    def uniform(self, index: int) -> float:
        bits = blake2b(b"%b%d" % (self.key, index), digest_size=8).digest()
        return ((int.from_bytes(bits) >> 12) + 0.5) / 2**52

    def uniforms(self, index: int, block: int) -> list[float]:
        """Eight more for each `block`."""
        bits = blake2b(b"%b%d/%d" % (self.key, index, block)).digest()
        return [((word >> 12) + 0.5) / 2**52 for word in _WORDS.unpack(bits)]

    def generator(self, index: int) -> np.random.Generator:
        bits = blake2b(b"%b%d" % (self.key, index), digest_size=16).digest()
        return np.random.default_rng(int.from_bytes(bits))


def uniforms_of(streams: np.ndarray, index: int, blocks: np.ndarray) -> Array:
    """A row of `Stream.uniforms` for each of these streams and blocks."""
    ends = np.array([b"%d/%d" % (index, block) for block in range(blocks.max() + 1)], object)
    hashes = map(blake2b, map(add, map(attrgetter("key"), streams), ends[blocks]))
    words = np.frombuffer(b"".join(map(blake2b.digest, hashes)), "<u8").reshape(-1, 8)
    return np.asarray(((words >> np.uint64(12)) + 0.5) / 2**52)


def pick(weights: Array, uniform: float) -> int:
    """By the inverse distribution function, so that near-equal weights give the same state."""
    cumulative = weights.cumsum()
    return int(cumulative.searchsorted(uniform * cumulative[-1]))
