"""Time and memory of fits: one throw, a whole phone log, and logs ten times as long.

JAXRB_SHARED=... python experiments/identification/fit_speed.py [throw] [command] [scaling]
"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import jaxrb as rb

DATA = Path(os.environ["JAXRB_SHARED"]) / "data"


def timed(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def throw():
    from jaxrb.files.inputs.calibration import read_calibration

    setup = read_calibration(DATA / "delft_throws" / "rig.toml")
    rig, body = rb.calibrate(**setup), setup["bodies"][-1]
    times = [timed(rb.fit_inertia, log, rig=rig, mass=body.mass) for log in body.logs]
    print(
        f"one throw through the rig, warm: {np.median(times):.3f} s median, {max(times):.3f} s most"
    )


def command():
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
        for label, name in (
            ("empty cache", "log1"),
            ("filled cache", "log1"),
            ("another log", "log2"),
        ):
            before = len(os.listdir(cache))
            line = [
                sys.executable,
                "-m",
                "jaxrb.cli.main",
                "fit",
                DATA / "racquet" / name / "Raw Data.csv",
            ]
            seconds = timed(subprocess.run, line, env=environment, capture_output=True, check=True)
            added = len(os.listdir(cache)) - before
            print(f"jaxrb fit, {label}: {seconds:.1f} s, {added} new files in the cache")


def scaling():
    log = rb.read_log(DATA / "racquet" / "log1" / "Raw Data.csv")
    rb.fit_inertia(log)
    for copies in (1, 10):
        t = np.concatenate([log.t + copy * (log.t[-1] + 0.01) for copy in range(copies)])
        longer = rb.Log(t, np.tile(log.omega, (copies, 1)))
        seconds = timed(rb.fit_inertia, longer)
        tracemalloc.start()
        rb.fit_inertia(longer)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{len(t)} samples: {seconds:.2f} s, {peak / 2**20:.0f} MiB at the peak")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("throw", "command", "scaling"):
        {"throw": throw, "command": command, "scaling": scaling}[part]()
