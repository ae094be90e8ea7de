"""Mixing across the interfaces: water moves toward the layer that is thinner for its thickness at rest.

    w = kappa / H (R1 / h1 - R2 / h2)

is the upward speed between an upper layer 1 and a lower layer 2, whose thicknesses at rest are R1 and R2 with
the mean H. It feeds the surface layers where the wind draws them away, as on the equator. The water carries
its temperature along, and a layer gives no more than a quarter of what it can spare through each interface.
"""

from pda_models.ocean.lanes import cursor, inlined, maximum, minimum
from pda_models.ocean.layout import DOWNWARD, MIXING, REST, TEMP, H, Work, along, ring


@inlined
def mix(work: Work) -> None:
    pitch, floor = work.state.shape[3], work.constants.min_thickness
    rest, mixing = cursor(work.layers, 0, REST), cursor(work.layers, 0, MIXING)
    rising, warmer = ring(work, 0, DOWNWARD), ring(work, 1, DOWNWARD)
    for j in range(work.first, work.last):
        h = cursor(work.state, j, H)
        for i in along(work):
            upper, lower = maximum(h[i], floor), maximum(h[i + pitch], floor)
            wanted = mixing[i] * (rest[i] / upper - rest[i + pitch] / lower)
            rising[i] = risen = maximum(minimum(wanted, 0.25 * (lower - floor)), 0.25 * (floor - upper))
            h[i] = h[i] + (risen - rising[i - pitch])
        if work.constants.restoring:
            temp = cursor(work.state, j, TEMP)
            for i in along(work):
                warmer[i] = step = temp[i + pitch] - temp[i]
                heat = maximum(rising[i], 0.0) * step + minimum(rising[i - pitch], 0.0) * warmer[i - pitch]
                temp[i] = temp[i] + heat / maximum(h[i], floor)
