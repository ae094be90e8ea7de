"""Runs one member's program, and sees to it that nothing the program started is left behind.

    python keeper.py SECONDS STDIN WORD...

The program reads the file STDIN. The keeper's own standard input is a pipe that only pda holds open. When it
closes, because pda wants to stop or has been killed outright, the program is ended. The program's output goes
to standard error, and standard output gets one line: `ok`, or what went wrong. This file runs by itself and
imports nothing from pda, to start quickly.
"""

import ctypes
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


def _outcome(program: int, seconds: float, signals: int) -> str:
    deadline = time.monotonic() + seconds
    while True:
        left = deadline - time.monotonic()
        if left <= 0:
            return f"did not finish within the timeout of {seconds:g} s"
        ready = select.select([0, signals], [], [], min(left, 3600))[0]
        # This comes first: a program that got the same signal may exit with 0 before it has finished.
        if 0 in ready or (ready and set(os.read(signals, 256)) & set(_ENDINGS)):
            return "was stopped"
        ended, status = os.waitpid(program, os.WNOHANG)
        if ended:
            code = os.waitstatus_to_exitcode(status)
            if code < 0:
                return f"was killed by signal {-code} ({signal.strsignal(-code)})"
            return f"exited with status {code}" if code else "ok"


def main(seconds: float, stdin: str, words: list[str]) -> str:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup)
    for number in (signal.SIGCHLD, signal.SIGUSR1, *_ENDINGS):
        signal.signal(number, lambda *_: None)
    try:
        program = os.posix_spawnp(
            words[0],
            words,
            os.environ,
            file_actions=[(os.POSIX_SPAWN_OPEN, 0, stdin, os.O_RDONLY, 0), (os.POSIX_SPAWN_DUP2, 2, 1)],
            setpgroup=0,
            setsigdef=(signal.SIGPIPE, signal.SIGXFSZ),
        )
    except OSError as error:
        return f"could not be started ({error.strerror}; a script needs a #! line and Unix line ends)"
    try:
        return _outcome(program, seconds, signals)
    finally:
        _end_all(program)


if __name__ == "__main__":
    print(main(float(sys.argv[1]), sys.argv[2], sys.argv[3:]))
