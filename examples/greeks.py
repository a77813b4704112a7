"""Sensitivities of a short put's VaR and ES, by `jax.grad` and with error bars."""

import jax

import jaxrisk
from jaxrisk.cases import ShortPut


def model_at(market):
    return ShortPut(**market).model()


def main(n=2**22):
    key, market, alpha = jax.random.key(0), {"spot": 100.0, "volatility": 0.2}, 0.99
    by_grad = jax.grad(lambda p: jaxrisk.var_es(model_at(p), alpha, key=key, n=n).es)(market)
    exact_var, exact_es = jax.jacfwd(lambda p: ShortPut(**p).exact(alpha))(market)
    greeks = jaxrisk.sensitivities(model_at, market, alpha, key=key, n=n).check()

    print(greeks, end="\n\n")
    for name in market:
        print(
            f"{name}: exact dVaR {exact_var[name]:.5g}, exact dES {exact_es[name]:.5g}, "
            f"dES by jax.grad {by_grad[name]:.5g}"
        )
    return greeks, by_grad


if __name__ == "__main__":
    main()
