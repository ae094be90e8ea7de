"""Runs members' programs, one at a time, and sees to it that nothing they started is left behind.

    python keeper.py SECONDS LIFELINE

Each order on standard input is the command, its folder, its environment, its standard input and its log, by
marshal. Standard output gets one line for each: `ok`, or what went wrong. LIFELINE is a pipe that only pda
holds open. When it closes, because pda wants to stop or has been killed outright, the program is ended. This
file runs by itself and imports nothing from pda, to start quickly.
"""

import ctypes
import marshal
import os
import select
import signal
import sys
import time

_PR_SET_CHILD_SUBREAPER = 36
_GRACE_SECONDS = 2.0
"""The time in which a launcher can end its ranks on other nodes, before it is killed."""
_ENDINGS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def _descendants() -> list[int]:
    """On Linux. Orphans count too, since they are handed to this process."""
    children: dict[int, list[int]] = {}
    for name in filter(str.isdigit, os.listdir("/proc") if sys.platform == "linux" else []):
        try:
            with open(f"/proc/{name}/stat", "rb") as status:
                children.setdefault(int(status.read().rpartition(b")")[2].split()[1]), []).append(int(name))
        except (OSError, IndexError):
            continue
    found = [os.getpid()]
    for parent in found:
        found += children.get(parent, [])
    return found[1:]


def _any_left() -> bool:
    try:
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass
    except ChildProcessError:
        return False
    return True


def _send(number: int, program: int) -> None:
    for target in _descendants() if sys.platform == "linux" else [-program]:
        try:
            os.kill(target, number)
        except OSError:
            continue


def _end_all(program: int) -> None:
    if _any_left() or sys.platform != "linux":
        _send(signal.SIGTERM, program)
    deadline = time.monotonic() + _GRACE_SECONDS
    while _any_left():
        if time.monotonic() > deadline:
            _send(signal.SIGKILL, program)
        time.sleep(0.01)


def _outcome(program: int, seconds: float, lifeline: int, signals: int) -> str:
    deadline = time.monotonic() + seconds
    while True:
        left = deadline - time.monotonic()
        if left <= 0:
            return f"did not finish within the timeout of {seconds:g} s"
        ready = select.select([lifeline, signals], [], [], min(left, 3600))[0]
        # This comes first: a program that got the same signal may exit with 0 before it has finished.
        if lifeline in ready or (ready and set(os.read(signals, 256)) & set(_ENDINGS)):
            return "was stopped"
        ended, status = os.waitpid(program, os.WNOHANG)
        if ended:
            code = os.waitstatus_to_exitcode(status)
            if code < 0:
                return f"was killed by signal {-code} ({signal.strsignal(-code)})"
            return f"exited with status {code}" if code else "ok"


def _run(order: tuple[list[str], str, dict[str, str], str, str], seconds: float, *pipes: int) -> str:
    words, folder, environment, stdin, log = order
    try:
        os.chdir(folder)
        program = os.posix_spawnp(
            words[0],
            words,
            environment,
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, stdin, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, log, os.O_WRONLY | os.O_APPEND, 0),
                (os.POSIX_SPAWN_DUP2, 1, 2),
            ],
            setpgroup=0,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),
        )
    except OSError as error:
        return f"could not be started ({error.strerror}; a script needs a #! line and Unix line ends)"
    try:
        return _outcome(program, seconds, *pipes)
    finally:
        _end_all(program)


def main(seconds: float, lifeline: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    os.set_inheritable(lifeline, False)
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)
    for number in (signal.SIGCHLD, signal.SIGUSR1, *_ENDINGS):
        signal.signal(number, lambda *_: None)
    try:
        while True:
            outcome = _run(marshal.load(sys.stdin.buffer), seconds, lifeline, signals)
            os.write(1, f"{outcome}\n".encode())
    except (EOFError, BrokenPipeError):
        return


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]))
