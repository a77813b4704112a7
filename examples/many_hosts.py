"""One estimate from every device of several hosts. Start this same script on each of them.

Under SLURM or on a TPU pod it needs no arguments. Elsewhere, for the first of two hosts:

    python examples/many_hosts.py --coordinator FIRST_HOST:1234 --processes 2 --index 0
"""

import argparse

import jax

import jaxrisk
from jaxrisk import cases


def estimate(n, mesh=None, checkpoint=None):
    # Every host passes the same key. The devices then take different blocks of its draws.
    model, key = cases.ShortPut().model(), jax.random.key(0)
    return jaxrisk.var_es(
        model, 0.99, key=key, n=n, mesh=mesh, progress=True, checkpoint=checkpoint
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", help="the address of the first host, as HOST:PORT")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--index", type=int)
    parser.add_argument("--n", type=float, default=2**32, help="draws in all")
    parser.add_argument("--checkpoint", help="a file on the first host, to go on from after a kill")
    args = parser.parse_args()

    jax.distributed.initialize(args.coordinator, args.processes, args.index)
    mesh = jaxrisk.all_devices()
    result = estimate(args.n, mesh, args.checkpoint)
    print(f"host {jax.process_index()} of {jax.process_count()}, with {mesh.size} devices in all")
    print(result)
    print(f"ES {float(result.es)!r} +- {float(result.es_stderr)!r}")


if __name__ == "__main__":
    main()
