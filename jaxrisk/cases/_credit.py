"""The loan portfolio of Glasserman and Li (2005), under a Gaussian copula."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax.scipy.special import ndtri
from jaxtyping import Array, Float
from scipy import special

from jaxrisk._core import as_count
from jaxrisk._model import Model
from jaxrisk.cases._lattice import var_es_on
from jaxrisk.noise import Normal


class CreditPortfolio(eqx.Module):
    """Loan k defaults if loadings_k . Z + b_k e_k passes its barrier, for normals Z and e.

    Of m loans, loan k has the default probability 0.01 (1 + sin(16 pi k / m)) and the exposure
    ceil(5 k / m)^2. Its loadings are drawn from `seed`, uniformly between 0 and factors^(-1/2).

    Attributes:
        probabilities: Each loan's probability of default.
        exposures: What each loan loses in a default.
        loadings: The weight of each factor in each loan's assets.

    >>> book = cases.CreditPortfolio(loans=100, factors=2)
    >>> print(f"{book.probabilities @ book.exposures:.1f}")
    10.4
    """

    probabilities: Float[Array, " loans"]
    exposures: Float[Array, " loans"]
    loadings: Float[Array, "loans factors"]

    def __init__(self, loans: int = 1000, factors: int = 10, seed: int = 0) -> None:
        loans = as_count("loans", loans, most=10**5)
        factors = as_count("factors", factors, most=100)
        places = np.arange(1, loans + 1) / loans
        probabilities = np.maximum(0.01 * (1 + np.sin(16 * np.pi * places)), 1e-30)
        loadings = np.random.default_rng(seed).uniform(0, factors**-0.5, (loans, factors))
        self.probabilities, self.loadings = jnp.asarray(probabilities), jnp.asarray(loadings)
        self.exposures = jnp.asarray(np.ceil(5 * places - 1e-9) ** 2)

    def losses(self, draw: tuple[Array, Array]) -> Float[Array, " loans"]:
        """The loss on each loan, for a draw of the factors and of each loan's own risk."""
        factors, own = draw
        common = jnp.dot(self.loadings, factors, precision="highest")
        assets = common + jnp.sqrt(1 - jnp.sum(self.loadings**2, axis=1)) * own
        return jnp.where(assets > -ndtri(self.probabilities), self.exposures, 0)

    def model(self) -> Model:
        """The total loss."""
        return Model(lambda draw: self.losses(draw).sum(), self._noise)

    def by_loan(self) -> Model:
        """The loss on each loan, for `contributions`."""
        return Model(self.losses, self._noise)

    def distribution(self, points: int = 2**12) -> tuple[np.ndarray, np.ndarray]:
        """Each possible loss and its probability, worked out in NumPy. It is best in the tail.

        Given the factors, the law is an exact convolution. The factors are integrated out on Sobol
        points, which are widened and shifted along the loadings' mean.
        """
        from scipy.stats import qmc

        loadings, exposures = np.asarray(self.loadings, float), np.rint(self.exposures).astype(int)
        axes = np.linalg.svd(exposures[:, None] * loadings, full_matrices=False)[2]
        z = special.ndtri(qmc.Sobol(len(axes), rng=0).random(points))
        # Importance sampling on the first axis, from a normal of mean 1.5 and deviation 2.
        along = 1.5 + 2 * z[:, 0]
        weights = 2 * np.exp((z[:, 0] ** 2 - along**2) / 2) / points
        z[:, 0] = along * np.sign(axes[0].sum())
        barriers = -special.ndtri(np.asarray(self.probabilities, float))
        chances = special.ndtr(
            (z @ axes @ loadings.T - barriers) / np.sqrt(1 - np.sum(loadings**2, 1))
        )

        size, law = exposures.sum() + 1, 0.0
        room = 1 << int(size).bit_length()
        for rows in np.array_split(np.arange(points), -(-points // 128)):
            transform = np.ones((len(rows), room // 2 + 1), complex)
            for exposure in np.unique(exposures):
                counts = _count_law(chances[rows][:, exposures == exposure])
                spaced = np.zeros((len(rows), room))
                spaced[:, : exposure * counts.shape[1] : exposure] = counts
                transform *= np.fft.rfft(spaced)
            law += weights[rows] @ transform
        return np.arange(size, dtype=float), np.maximum(np.fft.irfft(law)[:size], 0)

    def reference(self, alpha: npt.ArrayLike, points: int = 2**12) -> tuple[Any, Any]:
        """VaR and ES from `distribution`, good to about 0.1% at the defaults."""
        return var_es_on(*self.distribution(points), alpha)

    @property
    def _noise(self) -> tuple[Normal, Normal]:
        return Normal(self.loadings.shape[1]), Normal(len(self.loadings))


def _count_law(chances: np.ndarray) -> np.ndarray:
    """For each row, the law of the number of events that have these chances."""
    law = np.zeros((chances.shape[1] + 1, len(chances)))
    law[0] = 1
    for k, chance in enumerate(chances.T):
        moved = law[: k + 1] * chance
        law[: k + 1] -= moved
        law[1 : k + 2] += moved
    return law.T
