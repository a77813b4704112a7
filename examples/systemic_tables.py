"""The tables of Kaakai, Matoussi and Tamtalini (2024), and a plot of their ten-member system."""

import jax

from jaxrisk import cases, plot, sa, systemic

# Each loss function, the constant of the paper's steps, and its intervals for the first member.
TABLES = {
    "Exponential loss (tables 1 and 3)": (
        systemic.ExponentialLoss(1.0, 1.0),
        2.0,
        {-0.5: (0.3772, 0.4047), 0.0: (0.4962, 0.5259), 0.5: (0.6194, 0.6629)},
    ),
    "Quadratic loss (table 4)": (
        systemic.QuadraticLoss(1.0),
        6.0,
        {-0.5: (0.1790, 0.2089), 0.0: (0.1963, 0.2303), 0.5: (0.2415, 0.2769)},
    ),
}


def first_interval(estimate):
    low, high = estimate.interval(0.95).allocation
    return f"[{low[0]:.4f}, {high[0]:.4f}]{' ' if estimate.ok else '*'}"


def gaussian_tables(n=100_000):
    rows, keys = [], iter(jax.random.split(jax.random.key(0), 6))
    for title, (loss, constant, printed) in TABLES.items():
        print(f"\n{title}: 95% intervals from {n:,} draws; * is not ok")
        print(f"{'rho':>5} {'exact':>7}  {'paper':17} {'published scheme':18} default")
        for correlation, (low, high) in printed.items():
            case, key = cases.GaussianPair(correlation), next(keys)
            published = systemic.recursive_shortfall_allocation(
                case.model(),
                loss,
                key=key,
                n=n,
                box=(0, 2),
                multiplier_bound=2,
                step_size=sa.PowerDecay(constant, 0.7),
            )
            default = systemic.shortfall_allocation(case.model(), loss, key=key, n=n)
            exact = case.exact(loss)[0]
            print(
                f"{correlation:5} {exact[0]:7.4f}  [{low:.4f}, {high:.4f}] ",
                f"{first_interval(published)}  {first_interval(default)}",
            )
            rows.append((exact, published, default))
    return rows


def ten_members(jumps, n=100_000):
    model = cases.CompoundPoissonSystem(jumps=jumps).model()
    estimates = {
        f"systemic weight {weight}": systemic.shortfall_allocation(
            model, systemic.QuadraticLoss(weight), key=jax.random.key(0), n=n
        )
        for weight in (0, 1)
    }
    for name, estimate in estimates.items():
        print(f"\nCompound Poisson losses with {jumps} jumps, {name}\n{estimate}")
    plot.allocation(estimates).figure.savefig(f"allocation_{jumps}.png")
    return estimates


if __name__ == "__main__":
    gaussian_tables()
    ten_members("normal")
    ten_members("exponential")
