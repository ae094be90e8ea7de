"""A model program that starts in milliseconds: fake_program.py INPUT OUTPUT MEMBER CYCLE STEPS.

The members are classic netCDF files that end with `age` and `u`, so plain bytes will do. A file
fault-MEMBER-CYCLE beside the output folder holds a fault for each of the next tries.
"""

import os
import struct
import sys
import time

SIZE = 8


def step(u):
    return [0.7 * u[i] + 0.3 * u[i - 1] + 0.05 * u[i] * (1 - u[i] * u[i]) for i in range(len(u))]


def next_fault(path):
    if not os.path.exists(path):
        return None
    with open(path) as file:
        faults = file.read().split()
    with open(path, "w") as file:
        file.write(" ".join(faults[1:]))
    return faults[0] if faults else None


def hang(home):
    """With a grandchild that leaves the session, and both deaf to SIGTERM if a file says so."""
    import signal

    if os.path.exists(f"{home}/deaf"):
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    if not os.fork():
        os.setsid()
    with open(f"{home}/pids", "a") as file:
        print(os.getpid(), file=file)
    time.sleep(100)


def main(source, target, member, cycle, steps):
    home = "../../.."
    if int(cycle):
        with open(f"{home}/calls", "a") as file:
            print(member, cycle, file=file)
    fault = next_fault(f"{home}/fault-{member}-{cycle}")
    if fault == "exit":
        sys.exit("the solver gave up")
    if fault == "signal":
        os.kill(os.getpid(), 9)
    if fault == "hang":
        hang(home)
    if fault == "idle":
        return
    with open(source, "rb") as file:
        data = file.read()
    form = struct.Struct(f">{SIZE + 1}d")
    age, *u = form.unpack(data[-form.size :])
    for _ in range(int(steps)):
        u, age = step(u), age + 1
    if fault in ("nan", "inf"):
        u[3] = float(fault)
    with open(target, "wb") as file:
        file.write((data[: -form.size] + form.pack(age, *u))[: -20 if fault == "cut" else None])
    if fault == "old":
        os.utime(target, (1e9, 1e9))


if __name__ == "__main__":
    main(*sys.argv[1:])
