"""A leapfrog program with a clock, which starts in milliseconds: stand_in.py INPUT OUTPUT STEP STEPS [QUIRK].

Its files are classic netCDF that ends with `time` in hours, `kt`, and the time levels `tb` and `tn`. A step
is an hour, and warms by 0.01. Like a real model, it insists that STEP is the `kt` of its input.
"""

import struct
import sys

SIZE = 4
FORM = struct.Struct(f">{2 + 2 * SIZE}d")


def main(source, target, step, steps, quirk=""):
    with open(source, "rb") as file:
        data = file.read()
    time, kt, *levels = FORM.unpack(data[-FORM.size :])
    before, now = levels[:SIZE], levels[SIZE:]
    if quirk == "cold" and not int(step):
        before, now = [9.99] * SIZE, [10.0] * SIZE
    elif int(step) != kt:
        sys.exit(f"ERROR: the run begins after step {step}, but its restart is of step {kt:.0f}")
    if quirk == "euler":
        before = now
    steps = 6 if quirk == "fixed" else int(steps)
    time += steps / 8 if quirk == "short" else steps
    for _ in range(steps):
        after = [value + 0.02 for value in before]
        before, now = [n + 0.1 * (b - 2 * n + a) for b, n, a in zip(before, now, after, strict=True)], after
    with open(target, "wb") as file:
        file.write(data[: -FORM.size] + FORM.pack(time, kt + steps, *before, *now))


if __name__ == "__main__":
    main(*sys.argv[1:])
