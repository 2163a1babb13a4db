"""Wall time and peak memory of `foreroad demo`, over all its processes. Linux only. Ends with one JSON line.

Arguments are passed to the demo. Memory is the sum of proportional set sizes, so pages shared by forks count once.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path


def memory(pid: int) -> int:
    with suppress(OSError, IndexError):  # it has just ended
        own = int(re.findall(r"^Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text(), re.MULTILINE)[0]) * 1024
        children = [
            child for task in Path(f"/proc/{pid}/task").iterdir() for child in (task / "children").read_text().split()
        ]
        return own + sum(memory(int(child)) for child in children)
    return 0


with tempfile.TemporaryDirectory() as cache:  # an empty one, so that the simulator compiles as on a first run
    start, peak = time.monotonic(), 0
    command = [Path(sys.executable).with_name("foreroad"), "demo", *sys.argv[1:]]
    demo = subprocess.Popen(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    while demo.poll() is None:
        peak = max(peak, memory(demo.pid))
        time.sleep(0.5)
print(json.dumps({"minutes": round((time.monotonic() - start) / 60, 1), "peak_gb": round(peak / 1e9, 2)}))
sys.exit(demo.returncode)
