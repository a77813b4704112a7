"""One fit of the learning paper's single-alpha method, at the paper's full size.

Barrera et al. (2022) train on 2^19 rows of the Gaussian toy for 2,000 epochs, in batches of 2^15.
Those are the defaults of `learn.two_step_var_es`. The rows and the key are those of the first run
in `notebooks/learning.py`. Fewer `--epochs` stop the same training earlier.

    python examples/learning_full_size.py --checkpoint fit.jaxrisk
"""

import argparse

import jax
import numpy as np

from jaxrisk import cases, learn

ALPHA, COLUMNS = 0.95, 25


def main(rows: int = 2**19, epochs: int = 2000, checkpoint: str | None = None) -> np.ndarray:
    """The mean square errors of VaR and ES on unseen states, over the true figures' variances."""
    case_key, test_key, run_key, *_ = jax.random.split(jax.random.key(0), 5)
    rows_key, key = jax.random.split(run_key)
    case = cases.GaussianToy.draw(case_key, COLUMNS)
    x, y, _ = case.sample(rows_key, rows)
    fit = learn.two_step_var_es(x, y, ALPHA, key=key, epochs=epochs, checkpoint=checkpoint)
    print(fit)

    unseen = case.sample(test_key, rows)[0]
    learnt, truth = np.array(fit.var_es(unseen, ALPHA)), np.array(case.exact(unseen, ALPHA))
    errors = np.mean((learnt - truth) ** 2, axis=-1) / truth.var(axis=-1)
    print(f"After {epochs:,} epochs the errors are {errors[0]:.3f} (VaR) and {errors[1]:.3f} (ES).")
    print("The paper prints 0.021 and 0.025.")
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=2**19)
    parser.add_argument("--epochs", type=int, default=2000)
    parser.add_argument("--checkpoint", help="a file from which a stopped run goes on")
    main(**vars(parser.parse_args()))
