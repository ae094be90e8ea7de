"""Random numbers keyed by seed, purpose, cycle, member and global index, never by rank."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pda.arrays import Array
from pda.kernels.compiled import kernel, subroutine

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_CHUNK = 2048


def scramble(words: Any) -> Any:
    """The output function of SplitMix64 (Steele and others 2014): a bijection of 64-bit words."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


_scramble = subroutine(scramble)


@kernel
def _fill_uniform(keys: Array, members: Array, indices: Array, result: Array) -> None:
    for start in range(0, len(indices), _CHUNK):
        counters = indices[start : start + _CHUNK].copy()
        for place in range(len(counters)):
            counters[place] = _scramble(counters[place] * _GOLDEN + keys[1])
        for member in range(len(members)):
            stream, row = _scramble(members[member] * _GOLDEN + keys[0]), result[member, start:]
            for place in range(len(counters)):
                row[place] = (
                    np.float64(_scramble(stream + counters[place]) >> np.uint64(12)) + 0.5
                ) * 2.0**-52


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
        rows, columns = (np.asarray(each).astype(np.uint64).reshape(-1) for each in (members, indices))
        result = np.empty((rows.size, columns.size))
        _fill_uniform(self._key(purpose), rows, columns, result)
        return result

    def normal(self, purpose: str, members: ArrayLike, indices: ArrayLike) -> Array:
        """Standard normal numbers, shaped (members, indices)."""
        values = self.uniform(purpose, members, indices)
        return ndtri(values, out=values)
