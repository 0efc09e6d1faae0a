"""The age and the memory of the current process."""

import os
import resource
import sys
import time

START_VARIABLE = "BENCHMARK_PROCESS_START"

# The runner stamps the time before it spawns us, so interpreter start-up and imports count.
_STARTED = float(os.environ.get(START_VARIABLE, time.time()))


def seconds_since_start() -> float:
    return time.time() - _STARTED


def peak_rss_mb() -> float:
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6
