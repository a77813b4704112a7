"""Each family's default on this machine's backend: first call, time and memory, and ten times over.

It needs no extra, so it also serves on a GPU or a TPU. Each row runs in a fresh process.
"""

import multiprocessing
import resource

import jax
import jax.numpy as jnp

import jaxrisk
from examples.benchmarks.timing import print_machine, seconds, side_by_side
from jaxrisk import Model, capital, cases, nested, noise, systemic
from jaxrisk.noise._lanes import draw_block

ALPHA, BARE_BLOCK = 0.975, 2**14
PLAN = [1, 1, 0.5, 0.25, 0.125]


def basket(scale=0.2):
    return Model(lambda x: 5 - jnp.exp(scale * x).sum(), noise.Normal(5))


def option():
    return cases.NestedOption().model()


def cashflow():
    model = option()
    return Model(lambda x: model.cashflow(*x), (model.outer, model.inner))


def members():
    return Model(lambda x: 0.3 * x, noise.Normal(5))


def gradient(key, n):
    def es(scale):
        estimate = jaxrisk.var_es(basket(scale), ALPHA, key=key, n=n)
        return estimate.es, estimate

    return jax.block_until_ready(jax.grad(es, has_aux=True)(0.2))[1]


def conditional(key, n):
    scales = jnp.linspace(0.1, 0.3, 64)
    return jaxrisk.conditional_var_es(basket, scales, ALPHA, key=key, n=max(n // 64, 1024))


def risk_margin(key, n):
    return capital.risk_margin(
        lambda t, scale: basket(scale), lambda key, t: 0.2 + 0.01 * t, ALPHA,
        hurdle=0.1, horizon=5.0, key=key, n_scenarios=256, n=max(n // 256, 1024),
    )  # fmt: skip


def plain(estimator, model, share=1, **options):
    return lambda key, n: estimator(model(), ALPHA, key=key, n=n // share, **options)


# For each: the call, and the model whose bare draws it is measured against.
FAMILIES = {
    "var_es": (plain(jaxrisk.var_es, basket), basket),
    "its gradient": (gradient, basket),
    "sensitivities": (
        lambda key, n: jaxrisk.sensitivities(basket, 0.2, ALPHA, key=key, n=n),
        basket,
    ),
    "importance_var_es": (plain(jaxrisk.importance_var_es, basket), basket),
    "conditional_var_es": (conditional, basket),
    "nested_var_es": (plain(jaxrisk.nested_var_es, option, 64, n_inner=64), cashflow),
    "regression_var_es": (plain(jaxrisk.regression_var_es, option, 8), cashflow),
    "multilevel_var_es": (
        lambda key, n: jaxrisk.multilevel_var_es(
            option(), ALPHA, key=key, plan=nested.Plan(n // 16, PLAN)
        ),
        cashflow,
    ),
    "shortfall_allocation": (
        lambda key, n: systemic.shortfall_allocation(
            members(), systemic.ExponentialLoss(), key=key, n=n
        ),
        members,
    ),
    "risk_margin": (risk_margin, basket),
}


def bare_draws(model, key, n):
    """A loop that only draws the losses and adds them up."""

    def add(block, total):
        return total + draw_block(model, key, block, BARE_BLOCK)

    start = jnp.zeros_like(jax.eval_shape(add, jnp.int32(0), 0.0))
    return jax.jit(lambda blocks: jax.lax.fori_loop(0, blocks, add, start)), n // BARE_BLOCK


def peak_mebibytes():
    """Of the accelerator if there is one, and else of this process."""
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    return (on_device or 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20


def measure(name, n, rounds):
    run, model = FAMILIES[name]
    key = jax.block_until_ready(jax.random.key(0))
    before, first = peak_mebibytes(), seconds(lambda: run(key, n))
    cost, added = float(jnp.sum(run(key, n).cost)), peak_mebibytes() - before
    seconds(lambda: run(key, 10 * n))
    added_at_ten = peak_mebibytes() - before
    bare, blocks = bare_draws(model(), key, n)
    rivals = {
        "usual": lambda: run(key, n),
        "tenfold": lambda: run(key, 10 * n),
        "bare": lambda: bare(blocks),
    }
    usual, tenfold, drawing = side_by_side(rivals, rounds).values()
    return first, usual, (usual / cost) / (drawing / n), tenfold / usual, added, added_at_ten


def main(n=2**22, names=tuple(FAMILIES), rounds=3):
    print("| Call | First call, s | Then, ms | Over bare draws | Time at 10x | MiB | MiB at 10x |")
    print("|---" * 7 + "|")
    rows = []
    for name in names:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            first, usual, overhead, growth, *memory = row = pool.apply(measure, (name, n, rounds))
        cells = f"{first:.1f} | {1000 * usual:.0f} | {overhead:.1f} | {growth:.1f}x"
        print(f"| {name} | {cells} | {memory[0]:.0f} | {memory[1]:.0f} |", flush=True)
        rows.append(row)
    # Last, since a process that has looked at a GPU holds on to most of its memory.
    print()
    print_machine()
    return rows


if __name__ == "__main__":
    main()
