"""The counts of Crépey, Frikha and Louzi (2024), Proposition 3.7 and Theorem 3.9."""

import math

import numpy as np

from jaxrisk._core import as_count, as_positive, check_choice


def published_counts(
    accuracy: float,
    *,
    focus: str = "es",
    first_inner: int = 32,
    inner_ratio: int = 2,
    levels: int | None = None,
    constant: float = 1.0,
    step_scale: float = 1.0,
    step_power: float = 1.0,
    concentration: str = "moments",
    moment: float = 11.0,
) -> tuple[tuple[int, int], ...]:
    """For each level l = 0, ..., L, its outer and its inner draws, (N_l, 1 / h_l).

    With h_l = 1 / (`first_inner` `inner_ratio`^l), eps = `accuracy`, K = `constant` and
    b = `step_power`:

        "es":   N_l = K L h_l / eps^2
        "var":  N_l = (K `step_scale` S / eps^2)^(1/b) (h_l e(h_l))^(1/(1+b)),
                S = the sum over levels of (e(h) / h^b)^(1/(1+b))

    Args:
        accuracy: eps. It is an order of magnitude, not an error in the loss's units.
        levels: L; by default the least with h_L <= eps, and at least 1.
        concentration: What is known of the inner noise, which sets e(h). With finite "moments" of
            order p = `moment`, h^(p / (2 + 2p)); "gaussian" concentration, (h |ln h|)^(1/2); a
            "lipschitz" conditional distribution, h^(1/2).

    >>> nested.published_counts(1 / 64, first_inner=32, constant=100)
    ((12800, 32), (6400, 64))
    """
    check_choice("focus", focus, ("var", "es"))
    check_choice("concentration", concentration, ("moments", "gaussian", "lipschitz"))
    given = {
        "accuracy": accuracy,
        "constant": constant,
        "step_scale": step_scale,
        "step_power": step_power,
        "moment": moment,
    }
    for name, value in given.items():
        as_positive(name, value)
    first_inner, inner_ratio = (
        as_count("first_inner", first_inner),
        as_count("inner_ratio", inner_ratio, least=2),
    )
    if levels is None:
        levels = max(1, math.ceil(math.log(1 / (first_inner * accuracy), inner_ratio) - 1e-9))
    h = 1 / (first_inner * float(inner_ratio) ** np.arange(as_count("levels", levels, most=26) + 1))
    if focus == "es":
        outer = constant * levels * h / accuracy**2
    else:
        flips = {
            "moments": h ** (moment / (2 + 2 * moment)),
            "gaussian": np.sqrt(h * np.abs(np.log(h))),
            "lipschitz": np.sqrt(h),
        }[concentration]
        root = 1 / (1 + step_power)
        whole = constant * step_scale * np.sum((flips / h**step_power) ** root) / accuracy**2
        outer = whole ** (1 / step_power) * (h * flips) ** root
    return tuple((max(1, math.ceil(n - 1e-6)), round(1 / x)) for n, x in zip(outer, h, strict=True))
