"""The devices of this process that a run uses, and programs that are spread over them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrs.errors import ModelError
from jaxrs.runtime.compilation import Program, Use
from jaxrs.runtime.lapack import split_lapack_batches
from jaxrs.runtime.sizes import power_of_two

_AXIS = "blocks"
_NUMBERS_PER_LAUNCH = 2**24  # on each accelerator
_MOST_BLOCKS = 64


def choose_devices(devices: Any) -> tuple[Any, ...]:
    """The `devices` argument, checked. It may include those of other processes."""
    if devices is None:
        return tuple(jax.devices())
    listed = [devices] if isinstance(devices, jax.Device) else devices
    listed = list(listed.flat) if isinstance(listed, np.ndarray) else listed
    if not (
        isinstance(listed, list | tuple)
        and all(isinstance(device, jax.Device) for device in listed)
        and len(set(listed)) == len(listed) > 0
        and len({device.platform for device in listed}) == 1
    ):
        raise ModelError(
            "devices must be a list of different JAX devices of one kind, such as "
            f"jax.devices()[:2], or None for all; got {devices!r}."
        )
    if not any(map(_is_local, listed)):
        raise ModelError(
            f"None of the devices {listed} belongs to this process. Pass jax.local_devices() to "
            "work alone, or jax.devices() to work with the other processes."
        )
    return tuple(listed)


def _is_local(device: Any) -> bool:
    return device.process_index == jax.process_index(device.platform)


@dataclass(frozen=True)
class Devices:
    members: tuple[jax.Device, ...]
    accelerated: bool  # whether to launch many blocks at once, and compact them on the device

    @classmethod
    def among(cls, devices: tuple[Any, ...]) -> "Devices":
        return cls(tuple(filter(_is_local, devices)), devices[0].platform != "cpu")

    @classmethod
    def default(cls) -> "Devices":
        """The one on which envelopes are fitted."""
        return cls.among((jax.local_devices()[0],))

    @functools.cached_property
    def mesh(self) -> Mesh | None:
        """None for the default device alone, so that a run shares the programs of its fit."""
        if self.members == Devices.default().members:
            return None
        return Mesh(np.array(self.members), (_AXIS,))

    def blocks_per_launch(self, numbers_per_block: int) -> int:
        each = power_of_two(_NUMBERS_PER_LAUNCH / numbers_per_block, 1, _MOST_BLOCKS)
        return len(self.members) * (each if self.accelerated else 1)

    def copy_to_each(self, arrays: Any) -> Any:
        everywhere = None if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())
        with jax.enable_x64():
            return jax.device_put(arrays, everywhere)


class Stage:
    """A step of the kernel: `function(accelerated, divided, shared)`.

    Each device gets a slice of the arrays in `divided` and all of `shared`, and their results are
    joined. Devices never talk to each other.
    """

    def __init__(self, function: Callable[[bool, Any, Any], Any], use: Use = Use.SAMPLING) -> None:
        self._function, self._use = function, use
        self._programs: dict[Devices, Program] = {}

    def spread(self, devices: Devices) -> Callable[[Any, Any], Any]:
        function = functools.partial(self._function, devices.accelerated)
        if devices.mesh is None:
            return function
        divided, shared = PartitionSpec(_AXIS), PartitionSpec()
        return jax.shard_map(
            split_lapack_batches(function, devices.members[0].platform),
            mesh=devices.mesh,
            in_specs=(divided, shared),
            out_specs=divided,
            check_vma=False,
        )

    def launch(self, devices: Devices, divided: Any, shared: Any) -> Any:
        if devices not in self._programs:
            platform = None if devices.mesh is None else devices.members[0].platform
            self._programs.setdefault(devices, Program(self.spread(devices), self._use, platform))
        return self._programs[devices].launch(divided, shared)
