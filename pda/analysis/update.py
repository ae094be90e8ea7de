"""The form shared by the ensemble Kalman analyses, global or local."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import scipy

from pda.arrays import Array

Root = Literal["symmetric", "cholesky"]


@dataclass(frozen=True)
class Update:
    """With members as the rows of X, their mean m, and L = basis' X:

        A  = prior + HL' R^-1 HL
        Xa = m + keep (X - m) + (A^-1 HL' R^-1 innovations)' L + omega C' L

    C is A^-1/2 for the symmetric root, the inverse transpose of A's lower Cholesky factor, or A^-1 itself.
    With an `excess`, which only the symmetric root takes, C = A^-1 (A - excess * prior)^1/2. A local analysis
    multiplies R^-1 by the taper, column by column.

    Static modes F follow the members in X, each added to the first member. They have no part in m.
    """

    basis: Array
    """(inputs, r); each column sums to zero."""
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
    """(outputs, r); None leaves that term out."""
    root: Root | Literal["inverse"] = "symmetric"
    excess: float = 0.0
    static: int = 0
    """The number of static modes."""

    @property
    def members(self) -> int:
        return len(self.basis) - self.static

    @property
    def outputs(self) -> int:
        """The rows of Xa: the members, and the static modes too if `omega` has rows for them."""
        return self.members if self.omega is None else len(self.omega)

    def with_static(self, observed: Array, weight: float) -> "Update":
        """This update with F' F added to its forecast covariance, for modes seen as `observed` (p, k).

        They enter as sqrt(weight) F with the prior `weight`. That changes no covariance, but a symmetric root
        is nearest to the identity if the weight is that of the members' own modes.
        """
        count, scale = observed.shape[1], np.sqrt(weight)
        basis = scipy.linalg.block_diag(self.basis, scale * np.eye(count))
        basis[0, self.basis.shape[1] :] = -scale
        return replace(
            self,
            basis=basis,
            prior=scipy.linalg.block_diag(self.prior, weight * np.eye(count)),
            observed=np.hstack([self.observed, scale * observed]),
            omega=None if self.omega is None else np.pad(self.omega, ((0, 0), (0, count))),
            static=count,
        )

    def shrunk(self, factor: float) -> "Update":
        """The update that gives m + factor (Xa - m)."""
        return replace(self, basis=factor * self.basis, keep=factor * self.keep)

    def weights(self, gram: Array, projected: Array) -> Array:
        """W (outputs, inputs), whose rows sum to one, with Xa = W X; from HL' R^-1 [HL, innovations]."""
        matrix = self.prior + gram
        values, vectors = np.linalg.eigh(matrix)
        inverse = (vectors / values) @ vectors.T
        coefficients = (inverse @ projected).T
        if self.omega is not None:
            if self.root == "cholesky":
                root = np.linalg.inv(np.linalg.cholesky(matrix)).T
            elif self.root == "inverse":
                root = inverse
            elif self.excess:
                values, vectors = np.linalg.eigh(matrix - self.excess * self.prior)
                root = inverse @ (vectors * np.sqrt(values)) @ vectors.T
            else:
                root = (vectors / np.sqrt(values)) @ vectors.T
            coefficients = coefficients + self.omega @ root.T
        weights = self.keep * np.eye(self.outputs, len(self.basis))
        weights[:, : self.members] += (1 - self.keep) / self.members
        return weights + coefficients @ self.basis.T
