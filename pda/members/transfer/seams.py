"""The face that a file holds twice, at both ends of a channel that the model joins.

No file says that it is joined. Yet if the two got different increments, water would leave by one end and not
come in by the other.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pda.arrays import Array
from pda.grids.grid import Grid
from pda.members.transfer.slots import MemberField, Slot


def joined_axes(
    fields: Sequence[MemberField], members: Sequence[Mapping[str, Slot]], grids: Collection[Grid]
) -> list[int]:
    """The axes along which these fields' grid ends with the face on which it begins.

    Such a grid has one more point there than another, and the flow is the same at both of its ends.
    """
    grid = fields[0].variable.grid
    if not grid.located or len(grid.shape) != 2:
        return []
    flows = [field.layout.name for field in fields if field.variable.vector]
    slots = [member[name] for member in (members[0], members[-1]) for name in flows]
    shapes = {other.shape for other in grids}
    return [
        axis
        for axis in (0, 1)
        if tuple(size - (k == axis) for k, size in enumerate(grid.shape)) in shapes
        and _repeats(slots, grid.dims[axis])
    ]


def _repeats(slots: Sequence[Slot], dim: str) -> bool:
    """Judged by the first level. Walls, with no flow at either end, tell nothing."""
    flowing = False
    for slot in slots:
        first, last = (_line(slot, dim, at) for at in (0, slot.layout.frame.horizontal[dim] - 1))
        known = ~slot.encoding.missing(first) & ~slot.encoding.missing(last)
        if not np.array_equal(first[known], last[known]):
            return False
        flowing |= bool(first[known].any())
    return flowing


def _line(slot: Slot, dim: str, index: int) -> Array:
    cuts = dict.fromkeys(slot.layout.frame.vertical, slice(0, 1)) | {dim: slice(index, index + 1)}
    roles = zip(slot.layout.roles, slot.box, strict=True)
    return slot.variable.read(tuple(cuts.get(str(role), whole) for role, whole in roles))
