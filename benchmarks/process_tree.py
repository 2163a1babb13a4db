"""A process with all that it has started. Linux only."""

import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path


def children(pid: int) -> list[int]:
    with suppress(OSError):  # it has just ended
        tasks = Path(f"/proc/{pid}/task").iterdir()
        return [int(child) for task in tasks for child in (task / "children").read_text().split()]
    return []


def memory(pid: int) -> int:
    """The sum of proportional set sizes, so pages that forks share count once."""
    with suppress(OSError, IndexError):
        own = int(re.findall(r"^Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.MULTILINE)[0]) * 1024
        return own + sum(map(memory, children(pid)))
    return 0


def peak_memory(process: "subprocess.Popen[bytes]") -> int:
    """Waits for it to end."""
    peak = 0
    while process.poll() is None:
        peak = max(peak, memory(process.pid))
        time.sleep(0.5)
    return peak
