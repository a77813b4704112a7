"""Tables 1 to 4 of Bardou, Frikha and Pagès (2008), beside their scheme and our default.

Each cell is VaR / ES, then the two variance ratios. The paper's rows are those for 500,000 steps.
It does not give all the parameters of portfolios 2 and 3, so there only the ratios compare.
"""

import jax

import jaxrisk
from jaxrisk import cases, sa, tail

LEVELS = (0.95, 0.99, 0.995)
PAPER = {
    "1. Short put": [(24.6, 30.3, 7.7, 31.3), (34.2, 38, 14.6, 118.4), (37.3, 40.5, 15.5, 184)],
    "2. Options on five stocks": [
        (352.4, 439.6, 6.8, 17.3),
        (495.2, 563, 11.1, 27.7),
        (545.3, 608.4, 19.2, 37),
    ],
    "3. Spark spread": [(119.2, 150.4, 5, 9.2), (169.8, 195.7, 13.1, 18.6), (188.7, 212.8, 17, 29)],
    "4. NIG call": [(87.9, 215.6, 5, 57), (227, 518.9, 11.5, 68), (312.8, 741.8, 10, 123)],
}
CASES = (cases.ShortPut(), cases.OptionBook(), cases.SparkSpread(), cases.NigCall())


def published(case, alpha, key, n, rough):
    """The scheme needs a start and steps in the units of the loss; a rough run gives them."""
    depth = float(rough.es - rough.var)
    return tail.recursive_importance_var_es(
        case.model(),
        alpha,
        key=key,
        n=n,
        n_pilot=n // 5,
        method="esscher" if isinstance(case, cases.NigCall) else "translation",
        start=(rough.var, rough.es),
        step_size=sa.PowerDecay(depth / 4, 0.75, 1000.0),
        es_step_size=sa.PowerDecay(1.0, 0.75, 1000.0),
        shift_step_size=sa.PowerDecay(2.0, 0.55, 1000.0),
        es_shift_step_size=sa.PowerDecay(2.0 if case is not CASES[3] else depth**-2, 0.55, 1000.0),
    )


def cell(var, es, var_ratio, es_ratio, ok=True):
    return f"{var:7.1f} /{es:7.1f}  {var_ratio:5.1f} /{es_ratio:7.1f}{' ' if ok else '*'}"


def cell_of(result):
    ratios = result.var_variance_ratio, result.es_variance_ratio
    return cell(result.var, result.es, *ratios, bool(result.ok))


def main(n=500_000, portfolios=range(4)):
    key, rough_key = jax.random.split(jax.random.key(0))
    results = []
    for case, (title, printed) in (
        list(zip(CASES, PAPER.items(), strict=True))[i] for i in portfolios
    ):
        headings = ("paper", "published scheme", "importance_var_es")
        print(f"\n{title}\nalpha{''.join(f'{h:>33} ' for h in headings)}   reference VaR / ES")
        for alpha, row in zip(LEVELS, printed, strict=True):
            default = jaxrisk.importance_var_es(case.model(), alpha, key=key, n=n)
            rough = jaxrisk.importance_var_es(case.model(), alpha, key=rough_key, n=n)
            scheme = published(case, alpha, key, n, rough)
            if hasattr(case, "exact"):
                var, es = case.exact(alpha)
            else:
                plain = jaxrisk.var_es(case.model(), alpha, key=rough_key, n=20 * n)
                var, es = plain.var, plain.es
            cells = cell(*row), cell_of(scheme), cell_of(default)
            print(f"{alpha:<5}", *cells, f"{var:9.2f} /{es:7.2f}")
            results.append((default, es))
    print("\n* not ok. The reference is exact for 1 and 4, and from 20 n plain draws for 2 and 3.")
    return results


if __name__ == "__main__":
    main()
