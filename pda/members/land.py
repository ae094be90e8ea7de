"""The land that a mask variable or a count of levels declares."""

import re

import numpy as np

from pda.arrays import Array
from pda.errors import InputError
from pda.members.catalog import Catalog, Fit
from pda.members.layout import Frame
from pda.members.settings import COMMON, names_in

_ROMS = ("mask_rho", "mask_u", "mask_v")


def declared_water(
    catalog: Catalog, state: Fit, frame: Frame, columns: range, depths: Array | None
) -> tuple[Array | None, list[str]]:
    """Where a variable may be wet, (levels, columns) or None for anywhere, and the rules that say so."""
    settings = catalog.settings
    rules = _rules(catalog, state, frame)
    masks = [_mask(catalog, rule, state, frame, columns) for rule in rules]
    if rule := settings.of("wet_levels", state.name):
        masks.append(_counted(catalog, rule, state, frame, columns, depths))
        rules.append(f"{rule} wet levels")
    return np.logical_and.reduce(masks) if masks else None, rules


def mask_fits(catalog: Catalog, state: Fit, frame: Frame) -> list[tuple[Fit, Frame]]:
    """The variables that those rules read, each with its own frame."""
    fits = [_mask_fit(catalog, name, state, frame) for name in names_in(_rules(catalog, state, frame))]
    for name in names_in(catalog.settings.of("wet_levels", state.name) or []):
        fits.append((catalog.named("wet_levels", name, state, frame.horizontal), Frame({}, frame.horizontal)))
    return fits


def _rules(catalog: Catalog, state: Fit, frame: Frame) -> list[str]:
    rules = [rule for rule in catalog.settings.rules_of(state.name) if rule != COMMON]
    return rules or [name for name in _ROMS if _lies_on(catalog, name, frame)]


def _lies_on(catalog: Catalog, name: str, frame: Frame) -> bool:
    variable = catalog.get(name)
    return (
        variable is not None
        and dict(zip(variable.dimensions, variable.shape, strict=True)) == frame.horizontal
    )


def _mask_fit(catalog: Catalog, name: str, state: Fit, frame: Frame) -> tuple[Fit, Frame]:
    """A mask with levels serves a variable without: a column is wet if any of its levels is."""
    variable = catalog.require("mask", name)
    own = frame
    if not frame.vertical and catalog.fit(variable, frame.sizes) is None:
        sizes = zip(variable.dimensions, variable.shape, strict=True)
        frames = (Frame({dim: size}, frame.horizontal) for dim, size in sizes if dim not in frame.horizontal)
        fits = ((each, catalog.fit(variable, each.sizes)) for each in frames)
        own = next((each for each, fit in fits if fit and set(fit.dims) == set(each.sizes)), frame)
    return catalog.named("mask", name, state, own.sizes), own


def _mask(catalog: Catalog, rule: str, state: Fit, frame: Frame, columns: range) -> Array:
    fit, own = _mask_fit(catalog, rule.removeprefix("not ").strip(), state, frame)
    wet = np.empty((frame.levels, len(columns)), bool)
    for piece, place in own.pieces(columns):
        values = fit.values(own, piece)
        marked = (values != 0) & (values == values)
        water = ~marked if rule.startswith("not ") else marked
        wet[:, place] = water if own is frame else water.any(axis=0)
        if fit.variable.has_gaps:  # where a mask's tile is absent, so is the water
            wet[:, place] &= np.isfinite(values).any(axis=0)
    return wet


def _counted(
    catalog: Catalog, rule: str, state: Fit, frame: Frame, columns: range, depths: Array | None
) -> Array:
    """Levels count from the surface, whichever end of the axis that is."""
    if not (parts := re.fullmatch(r"\s*(\S+?)\s*(?:([+-])\s*(\d+))?\s*", rule)):
        raise InputError(f'[ensemble] wet_levels must be like "mbathy" or "nlevels - 1", not {rule!r}')
    fit = catalog.named("wet_levels", parts[1], state, frame.horizontal)
    counts = fit.values(Frame({}, frame.horizontal), columns) + (int(parts[2] + parts[3]) if parts[2] else 0)
    level = np.arange(frame.levels)[:, None]
    if not frame.vertical:
        roles = zip(state.variable.dimensions, state.roles, strict=True)
        level += sum(role for dim, role in roles if isinstance(role, int) and not catalog.is_record(dim))
    if depths is not None and np.nansum(np.diff(depths, axis=0)) < 0:
        level = level[::-1]
    return level < counts
