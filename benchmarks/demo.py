"""Wall time and peak memory of `foreroad demo`, over all its processes. Linux only. Ends with one JSON line.

Arguments are passed to the demo.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from process_tree import peak_memory

with tempfile.TemporaryDirectory() as cache:  # an empty one, so that the simulator compiles as on a first run
    start = time.monotonic()
    command = [Path(sys.executable).with_name("foreroad"), "demo", *sys.argv[1:]]
    demo = subprocess.Popen(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    peak = peak_memory(demo)
print(json.dumps({"minutes": round((time.monotonic() - start) / 60, 1), "peak_gb": round(peak / 1e9, 2)}))
sys.exit(demo.returncode)
