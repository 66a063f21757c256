"""The hardware and versions on which the benchmark runs, and its use of memory."""

import platform
import re
import sys
from importlib import metadata

import jax

from jaxwave.bench.report import Machine
from jaxwave.limits import processor, usable_cores
from jaxwave.sweeps.hosts.devices import Hardware
from jaxwave.version import __version__


def describe(hardware: Hardware) -> Machine:
    named = re.search(r"model name\s*: (.*)", processor())
    cpu = named[1] if named else platform.processor() or platform.machine()
    on_cpu = hardware.platform == "cpu"
    versions = {"jaxwave": __version__, "python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("jax", "jaxlib", "diffrax", "numpy")}
    if not on_cpu:
        client = jax.local_devices(backend=hardware.platform)[0].client
        versions["runtime"] = " ".join(client.platform_version.split())
    return Machine(
        platform=hardware.platform,
        device=cpu if on_cpu else hardware.kind,
        count=usable_cores() if on_cpu else hardware.count,
        processor=cpu,
        system=f"{platform.system()} {platform.machine()}",
        peak_of="process" if on_cpu else "device",
        versions=versions,
    )


def peak_bytes(machine: Machine) -> int | None:
    """The most that has been in use since the process began, or None if nothing tells."""
    if machine.peak_of == "device":
        stats = (d.memory_stats() or {} for d in jax.local_devices(backend=machine.platform))
        return max(each.get("peak_bytes_in_use", 0) for each in stats) or None
    if sys.platform == "win32":
        return None
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
