"""What the benchmarks share. Each measurement runs in its own process, for its own peak memory."""

import functools
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).parent


def output(*arguments):
    return subprocess.run(
        [sys.executable, *arguments], cwd=HERE, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


@functools.cache
def measure(module, *case):
    """Call a function of a module that ends in ``serve(globals())``, with text arguments."""
    found = json.loads(output(f"{module}.py", *map(str, case)).splitlines()[-1])
    print(*case, found, flush=True)
    return found


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def seconds_of(found, digits=1):
    """A fit's time, which counts only if it has converged."""
    return f"{found['seconds']:.{digits}f}" + ("" if found["converged"] else ", not converged")


def timed(work, repeats=3):
    """The last result, and the median of the seconds."""
    seconds = []
    for _ in range(repeats):
        result, begun = None, time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - begun)
    return result, sorted(seconds)[repeats // 2]


def serve(names):
    """Run the function named on the command line, and print its dict with the peak memory."""
    found = names[sys.argv[1]](*sys.argv[2:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps(found | {"megabytes": peak}, default=float))
