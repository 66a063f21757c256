"""`jaxwave devices`."""

import sys

from jaxwave.cli import options

EXAMPLES = options.examples("jaxwave devices")


def command(json: options.Json = False) -> None:
    """List the devices, with the --device and --backend that choose each for a sweep."""
    from jaxwave.cli.printing import cell, print_json, print_table
    from jaxwave.engine.opencl.devices import obstacle
    from jaxwave.sweeps.hosts.listing import Listed, devices

    if json:
        listed = [device._asdict() for device in devices()]
        return print_json({"devices": listed, "opencl_obstacle": obstacle()})
    print_table(Listed._fields, ([cell("", value) for value in device] for device in devices()))
    if obstacle() is not None:
        print(f"OpenCL cannot run: {obstacle()}.", file=sys.stderr)
