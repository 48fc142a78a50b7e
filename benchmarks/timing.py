"""Time our calls, and the peers' in an environment of their own."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

PEERS = [
    "debiased-spatial-whittle==2.2.0",
    "gstools==1.7.0",
    "pydineof==0.1.1",
    "pykrige==1.7.3",
    "spreg==1.9.0",
    "whitsmooth-rust==0.1.3",
    "xrft==1.0.1",
]
# These need numpy 2, and so an environment apart.
MONITORS = {"nrt_ewma": "nrt==0.3.0", "sccd": "pyxccd==1.1.0"}
ROOT = Path(__file__).parents[1]


class PeerError(RuntimeError):
    """A peer could not be installed or run."""


def best_time(work, most=3, clock=time.perf_counter):
    """The least of a few runs, in seconds, and the result. The first run may be compiling."""
    times = []
    while len(times) < most and sum(times[1:]) < 20:
        start = clock()
        result = work()
        times.append(clock() - start)
    return min(times), result


def cpu_time(work, most=3):
    """The same in CPU time, summed over threads."""
    return best_time(work, most, time.process_time)


def _run(name, command, environment=None):
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | (environment or {})
    )
    if done.returncode:
        raise PeerError(f"{name} ended with status {done.returncode}.\n{done.stderr[-2000:]}")


@functools.cache
def peer_python(monitors=False):
    folder = ROOT / (".venv-peers" + "-monitors" * monitors)
    packages = MONITORS.values() if monitors else PEERS
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not folder.exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    _run("Installing the peers", [python, "-m", "pip", "install", "--quiet", *packages])
    return python


def peer_time(name, values, environment=None):
    """As `best_time`, for a function of peers.py."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.npy"), Path(folder, "out.npz")
        np.save(source, np.asarray(values))
        command = [
            peer_python(name in MONITORS),
            ROOT / "benchmarks" / "peers.py",
            name,
            source,
            target,
        ]
        _run(name, command, environment)
        with np.load(target) as found:
            return found["seconds"].item(), found["result"]


def versus(ours, theirs, peer):
    return f"{ours:.3g} s, {peer} {theirs:.3g} s: {theirs / ours:.3g} times as fast"
