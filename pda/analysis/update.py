"""The form shared by the ensemble Kalman analyses, global or local."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pda.arrays import Array

Root = Literal["symmetric", "cholesky"]


@dataclass(frozen=True)
class Update:
    """With members as the rows of X, their mean m, and L = basis' X:

        A  = prior + HL' R^-1 HL
        Xa = m + keep (X - m) + (A^-1 HL' R^-1 innovations)' L + omega C' L

    C is A^-1/2 for the symmetric root, or the inverse transpose of A's lower Cholesky factor. With an
    `excess`, which only the symmetric root takes, C = A^-1 (A - excess * prior)^1/2. A local analysis
    multiplies R^-1 by the taper, column by column.
    """

    basis: Array
    """(N, r); each column sums to zero."""
    prior: Array
    """(r, r), positive definite."""
    observed: Array
    """HL, (p, r), for this rank's observations."""
    innovations: Array
    """(p, 1) to move all members alike, or (p, N) to move each by its own."""
    precision: Array
    """The diagonal of R^-1, (p,)."""
    keep: float = 0.0
    omega: Array | None = None
    """(N, r); None leaves that term out."""
    root: Root = "symmetric"
    excess: float = 0.0

    def weights(self, gram: Array, projected: Array) -> Array:
        """W (N, N), whose rows sum to one, with Xa = W X; from HL' R^-1 HL and HL' R^-1 innovations."""
        count = len(self.basis)
        matrix = self.prior + gram
        values, vectors = np.linalg.eigh(matrix)
        inverse = (vectors / values) @ vectors.T
        coefficients = (inverse @ projected).T
        if self.omega is not None:
            if self.root == "cholesky":
                root = np.linalg.inv(np.linalg.cholesky(matrix)).T
            elif self.excess:
                values, vectors = np.linalg.eigh(matrix - self.excess * self.prior)
                root = inverse @ (vectors * np.sqrt(values)) @ vectors.T
            else:
                root = (vectors / np.sqrt(values)) @ vectors.T
            coefficients = coefficients + self.omega @ root.T
        return self.keep * np.eye(count) + (1 - self.keep) / count + coefficients @ self.basis.T
