"""What the benchmarks share. Run them from the project's root, with nothing else running."""

import os
import platform
import time

import jax


def seconds(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def side_by_side(functions, rounds):
    """The best warm time of each. They take turns, so a slow spell hits them all alike."""
    for function in functions.values():
        seconds(function)
    times = [[seconds(function) for function in functions.values()] for _ in range(rounds)]
    return dict(zip(functions, map(min, zip(*times, strict=True)), strict=True))


def print_machine():
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}, {platform.machine()}, {os.cpu_count()} cores\n")


def verdict(label, value, *, least=None, most=None):
    met = (least is None or value >= least) and (most is None or value <= most)
    target = f"at least {least:,g}" if most is None else f"at most {most:,g}"
    print(f"{label}: {value:,.2f} (target {target}: {'met' if met else 'MISSED'})")
