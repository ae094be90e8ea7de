"""Depths of observations on terrain-following levels, by the formulas of CF's appendix D."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pda.arrays import Array
from pda.files.netcdf import attribute

TERMS = {
    "ocean_sigma_coordinate": {"sigma", "depth"},
    "ocean_s_coordinate": {"s", "depth", "a", "b", "depth_c"},
    "ocean_s_coordinate_g1": {"s", "c", "depth", "depth_c"},
    "ocean_s_coordinate_g2": {"s", "c", "depth", "depth_c"},
}
"""What each formula needs. The sea level `eta` is 0 where it is left out."""
LENGTHS = ("eta", "depth", "depth_c")


def formula_terms(variable: Any) -> dict[str, str]:
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", attribute(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}


def depth_below_surface(formula: str, terms: Mapping[str, Array]) -> Array:
    """In metres, from terms whose lengths are in metres."""
    eta, floor = terms.get("eta", 0.0), terms["depth"]
    if formula == "ocean_sigma_coordinate":
        return -terms["sigma"] * (floor + eta)
    s, critical = terms["s"], terms["depth_c"]
    if formula == "ocean_s_coordinate":
        a, b = np.maximum(terms["a"], 1e-8), terms["b"]
        curve = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / np.tanh(a / 2) - 1) / 2
        return -(eta * s + critical * s + (floor - critical) * curve)
    if formula == "ocean_s_coordinate_g1":
        return -(critical * s + (floor - critical) * terms["c"]) * (1 + eta / floor)
    return -(eta + floor) * (critical * s + floor * terms["c"]) / (critical + floor)
