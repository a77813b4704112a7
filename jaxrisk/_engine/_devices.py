"""The devices that share a run, as one of them sees the others from inside `shard_map`."""

import dataclasses
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh
from jaxtyping import Array

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Devices:
    """Every method leaves the same value on all the devices. With one device it does nothing."""

    axes: tuple[str, ...] = ()
    count: int = 1

    @property
    def index(self) -> Array:
        return jax.lax.axis_index(self.axes) if self.count > 1 else jnp.int32(0)

    def row_numbers(self, share: int) -> Array:
        """Where this device's rows stand among all, if each device holds `share` of them."""
        return self.index * share + jnp.arange(share, dtype=jnp.int32)

    def sum(self, tree: T) -> T:
        return self._reduce(jax.lax.psum, tree)

    def min(self, tree: T) -> T:
        return self._reduce(jax.lax.pmin, tree)

    def max(self, tree: T) -> T:
        """Backends differ on a NaN: see `max_or_nan`."""
        return self._reduce(jax.lax.pmax, tree)

    def max_or_nan(self, x: Array) -> Array:
        if self.count == 1:
            return x
        largest = float(jnp.finfo(x.dtype).max)
        top = self.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.minimum(x, largest)))
        return jnp.where(top == jnp.inf, jnp.nan, jnp.where(top == largest, jnp.inf, top))

    def gather(self, tree: T) -> T:
        """The devices' rows, end to end."""
        return self._reduce(lambda x, axes: jax.lax.all_gather(x, axes, tiled=True), tree)

    def on_lead(self, tree: T) -> T:
        """`tree` on the first device and zeros on the others, so that its sum counts it once."""
        return jax.tree.map(lambda x: jnp.where(self.index == 0, x, jnp.zeros_like(x)), tree)

    def _reduce(self, collective: Callable[..., T], tree: T) -> T:
        return collective(tree, self.axes) if self.count > 1 else tree


ALONE = Devices()


def all_devices() -> Mesh:
    """A mesh of every accelerator on every host, or else of every CPU core. Pass it as `mesh=`.

    JAX sees a CPU as one device unless it is told otherwise before it starts. So call this first,
    before any array or key is made, and after `jax.distributed.initialize`.

    >>> mesh = all_devices()
    >>> mesh.size == jax.device_count()
    True
    """
    cores = usable_cores()
    is_chosen = jax.config.values["jax_num_cpu_devices"] > 0 or (
        "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    )
    if not is_chosen and cores > 1:
        try:
            jax.config.update("jax_num_cpu_devices", cores)
        except RuntimeError as error:
            if jax.default_backend() == "cpu":
                raise RuntimeError(
                    f"JAX has already started with one CPU device for all {cores} cores. Call "
                    "`jaxrisk.all_devices()` right after the imports (in a notebook, restart the "
                    f"kernel first), or set JAX_NUM_CPU_DEVICES={cores} in the environment."
                ) from error
    return Mesh(np.array(jax.devices()), ("devices",), axis_types=(AxisType.Auto,))


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1
