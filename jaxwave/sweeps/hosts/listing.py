"""The devices that a sweep can be given."""

from typing import NamedTuple

import jax

from jaxwave.engine.opencl import devices as opencl


class Listed(NamedTuple):
    """A device on which a sweep can run.

    Attributes:
        device, backend: the two arguments of `sweep` that choose it.
        kind: "cpu", "gpu" and so on.
        name: what its maker calls it.
        doubles: whether it has 64-bit floats. If not, a sweep needs `precision="single"`.
        driver: the version of JAX, or the OpenCL driver, through which it is reached.
    """

    device: str
    backend: str
    kind: str
    name: str
    doubles: bool
    driver: str


def devices() -> list[Listed]:
    """This machine's devices: those of JAX, and then those of OpenCL.

    Returns:
        A list. Each entry has the `device` and `backend` that choose it in a `sweep`, its `kind`,
        `name` and `driver`, and whether it computes in 64-bit floats, as `doubles`.
    """
    driver = f"JAX {jax.__version__}"
    of_jax = dict.fromkeys([*jax.local_devices(backend="cpu"), *jax.local_devices()])
    return [
        *(
            Listed(d.platform, "auto", d.platform, d.device_kind, d.platform != "tpu", driver)
            for d in of_jax
        ),
        *(Listed(d.label, "opencl", d.kind, d.name, d.doubles, d.driver) for d in opencl.listed()),
    ]
