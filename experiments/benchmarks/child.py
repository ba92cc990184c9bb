"""One sweep in a process of its own, so that its cores and its peak memory are its own too."""

import json
import os
import resource
import sys
import time
from pathlib import Path

request = json.loads(sys.argv[1])
if "core" in request:
    os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[request.pop("core")]])

import jaxfield as jf  # noqa: E402 - JAX counts the cores when it starts

field, times = jf.Field.ring("A", sites=request.pop("sites", 100)), []
for _ in range(request.pop("repeats", 1)):
    start = time.perf_counter()
    jf.sweep(field, jf.saturation, progress=False, **request)
    times.append(time.perf_counter() - start)
status = Path("/proc/self/status")
if status.exists():
    # On Linux, getrusage would include the parent's peak.
    peak = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
compiled = times[1:] or times
print(json.dumps({"seconds": sum(compiled) / len(compiled), "megabytes": peak / 1e6}))
