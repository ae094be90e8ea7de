"""Random numbers keyed by seed, purpose, cycle, member and global index, never by rank."""

import hashlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pda.arrays import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def scramble(words: Array) -> Array:
    """The output function of SplitMix64 (Steele and others 2014): a bijection of 64-bit words."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


@dataclass(frozen=True)
class Draws:
    """The random numbers of one cycle. Asking twice for the same purpose gives the same numbers."""

    seed: int
    cycle: int = 0

    def _key(self, purpose: str) -> Array:
        text = f"{self.seed}/{purpose}/{self.cycle}".encode()
        return np.frombuffer(hashlib.blake2b(text, digest_size=16).digest(), dtype="<u8")

    def shared(self, purpose: str) -> np.random.Generator:
        """A generator for small draws that every rank makes alike, such as a rotation."""
        return np.random.Generator(np.random.Philox(key=self._key(purpose)))

    def uniform(self, purpose: str, members: ArrayLike, indices: ArrayLike) -> Array:
        """Uniform numbers in (0, 1), shaped (members, indices).

        numpy's counter-based generators cannot jump to many scattered counters at once, which a rank that
        holds an arbitrary share of the indices needs; a keyed hash of the counter can.
        """
        first, second = self._key(purpose)
        streams = scramble(np.asarray(members).astype(np.uint64).reshape(-1, 1) * _GOLDEN + first)
        counters = scramble(np.asarray(indices).astype(np.uint64).reshape(1, -1) * _GOLDEN + second)
        words = scramble(streams + counters)
        return ((words >> np.uint64(12)).astype(np.float64) + 0.5) * 2.0**-52

    def normal(self, purpose: str, members: ArrayLike, indices: ArrayLike) -> Array:
        """Standard normal numbers, shaped (members, indices)."""
        return ndtri(self.uniform(purpose, members, indices))
