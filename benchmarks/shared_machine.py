"""An update of layer 4 on two threads over one, on two cores that are idle, and that two other processes keep busy.

How threads wait is settled when torch is imported, so each way gets a process of its own (Linux).
"""

from __future__ import annotations

import os
import subprocess
import sys

from _measure import arguments, show

UPDATE = """
import time
model, skin = cortorch.models.Layer4Network(), cortorch.data.Skin(127)
stimuli, times = skin.sample(1000, 5, generator=0), {1: [], 2: []}
for turn in range(8):
    threads = 1 + turn % 2
    torch.set_num_threads(threads)
    start = time.perf_counter()
    for _ in range(15):
        model(stimuli)
    times[threads].append(time.perf_counter() - start)
print(sum(times[2][1:]) / sum(times[1][1:]))
"""
IMPORTS = {
    "after share_cores, as in the commands": "import cortorch; cortorch.share_cores(); import torch",
    "without it": "import cortorch, torch",
}

arguments(__doc__)
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
plain = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_", "KMP_", "NUMBA_N"))}
for others in (0, 2):
    busy = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(others)]
    try:
        for name, imports in IMPORTS.items():
            ratio = subprocess.check_output([sys.executable, "-c", imports + UPDATE], env=plain)
            show(f"{others} other processes, {name}", float(ratio), "x")
    finally:
        for process in busy:
            process.kill()
