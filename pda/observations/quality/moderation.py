"""A gate that closes smoothly: the K-factor of Sakov and Sandery (2017)."""

import numpy as np

from pda.arrays import Array


def moderated_errors(table: Array, k_factors: Array, rows: Array | slice = slice(None)) -> Array:
    """Errors so large that a lone observation moves its forecast by no more than K times the spread.

    With the variances f of the forecast and r of the error, and the innovation d, r becomes
    sqrt((f + r)² + f d² / K²) - f. An error stays as it is where the record's K is NaN. Only `rows` of
    the table and of the factors count.
    """
    errors, k_factors = table["error"][rows], k_factors[rows]
    if np.isnan(k_factors).all():
        return errors.copy()
    spreads, innovations = table["forecast_spread"][rows], table["value"][rows] - table["forecast"][rows]
    total, pull = spreads**2 + errors**2, spreads * innovations / k_factors
    added = pull**2 / (np.hypot(total, pull) + total)  # the same, without cancellation when f >> r
    return np.where(added > 0, np.sqrt(errors**2 + added), errors)
