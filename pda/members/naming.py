"""Keeps the names of dimensions and coordinates apart in results, where users' files reuse them."""

from dataclasses import replace

from pda.grids.grid import Grid
from pda.grids.points.scattered import Scattered
from pda.grids.space import Variable


class Naming:
    """A name that already means something else gets the name of its variable as a suffix."""

    def __init__(self) -> None:
        self._meanings: dict[str, object] = {}
        self._dims: dict[Grid, dict[str, str]] = {}

    def _name(self, name: str, meaning: object, owner: str) -> str:
        return name if self._meanings.setdefault(name, meaning) == meaning else f"{name}_{owner}"

    def apart(self, variable: Variable) -> Variable:
        """The variable under its names for results. Its grid is renamed in place. Collective."""
        if variable.grid not in self._dims:
            self._dims[variable.grid] = self._rename(variable.grid, variable.name)
        names = dict(self._dims[variable.grid])
        if level := variable.level_dim:
            depths = None if variable.depths is None else Scattered.whole(variable.depths).digest()
            names[level] = self._name(level, (variable.levels, depths), variable.name)
        dims = variable.dims and tuple(names[dim] for dim in variable.dims)
        return replace(variable, level_dim=level and names[level], dims=dims)

    def _rename(self, grid: Grid, owner: str) -> dict[str, str]:
        values = {label.name: label.digest for label in grid.labels}
        sizes = dict.fromkeys(values, grid.size) | dict(zip(grid.dims, grid.shape, strict=True))
        names = {name: self._name(name, (n, values.get(name)), owner) for name, n in sizes.items()}
        grid.dims = tuple(names[dim] for dim in grid.dims)
        grid.labels = [
            replace(label, name=names[label.name], dims=tuple(names[dim] for dim in label.dims))
            for label in grid.labels
        ]
        return names
