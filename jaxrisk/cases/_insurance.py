"""An insurer's yearly claims, by line of business."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float
from scipy import special

from jaxrisk._core import TableLike, as_floats
from jaxrisk._model import Model
from jaxrisk.cases._lattice import var_es_on
from jaxrisk.noise import CompoundPoisson, Normal

# The nodes of the Fourier transform. Mass that wraps round them is damped by exp(-tilt).
_NODES, _TILT = 2**21, 12.0


class InsuranceBook(eqx.Module):
    """Independent lines, each with a Poisson number of lognormal claims.

    The insurer pays the part of a claim that lies in the layer `limit` over `retention`. Each
    argument is a number, or has one for each line. The defaults stand for motor, property and
    liability.

    Attributes:
        rates: The mean number of claims.
        medians: The median claim.
        deviations: The standard deviation of a claim's logarithm.
        retentions: The part of each claim that the insurer does not pay.
        limits: The most that it pays on one claim.

    >>> cases.InsuranceBook().by_line().sample(jax.random.key(0), (5,)).shape
    (5, 3)
    """

    rates: Float[Array, " lines"]
    medians: Float[Array, " lines"]
    deviations: Float[Array, " lines"]
    retentions: Float[Array, " lines"]
    limits: Float[Array, " lines"]

    def __init__(
        self,
        rates: TableLike = (50.0, 20.0, 5.0),
        medians: TableLike = (1.0, 2.0, 4.0),
        deviations: TableLike = (0.8, 1.3, 1.8),
        retentions: TableLike = 0.0,
        limits: TableLike = np.inf,
    ) -> None:
        names = "rates", "medians", "deviations", "retentions", "limits"
        given = map(as_floats, names, (rates, medians, deviations, retentions, limits))
        arrays = [jnp.atleast_1d(x) for x in given]
        shape = np.broadcast_shapes(*(x.shape for x in arrays))
        for name, array in zip(names, arrays, strict=True):
            setattr(self, name, jnp.broadcast_to(array, shape))

    def paid(self, z: Float[Array, " lines"]) -> Float[Array, " lines"]:
        """The payment on one claim of each line, from the normals behind the claims."""
        return jnp.clip(
            self.medians * jnp.exp(self.deviations * z) - self.retentions, 0, self.limits
        )

    def model(self) -> Model:
        """The total of the claims."""
        return Model(jnp.sum, self._noise)

    def by_line(self) -> Model:
        """The claims of each line, for `contributions`."""
        return Model(lambda lines: lines, self._noise)

    def distribution(self) -> tuple[np.ndarray, np.ndarray]:
        """Losses on a fine grid and their probabilities, by a Fourier transform in NumPy.

        Each claim is spread over its two nearest nodes so as to keep its mean. A loss beyond the
        grid has a probability under 1e-6.
        """
        rates, *claims = (np.asarray(x, float)[:, None] for x in vars(self).values())
        means = rates * _limited_means(np.full((1, 1), np.inf), *claims)
        largest = np.minimum(
            claims[0] * np.exp(claims[1] * -special.ndtri(1e-6 / rates)), claims[3]
        )
        losses = np.linspace(0, 8 * (means.sum() + largest.max()), _NODES)

        survival = (
            np.diff(_limited_means(np.append(losses, 2 * losses[-1] - losses[-2])[None], *claims))
            / losses[1]
        )
        claim = -np.diff(survival, prepend=1)
        # The tilt damps the mass that would wrap round the grid.
        tilt = np.exp(-_TILT * np.arange(_NODES) / _NODES)
        law = np.fft.irfft(np.exp(np.sum(rates * (np.fft.rfft(claim * tilt) - 1), axis=0))) / tilt
        return losses[: _NODES // 2], law[: _NODES // 2]

    def reference(self, alpha: npt.ArrayLike) -> tuple[Any, Any]:
        """VaR and ES from `distribution` and the exact mean, good to about 0.01%."""
        losses, law = self.distribution()
        rates, *claims = (np.asarray(x, float)[:, None] for x in vars(self).values())
        mean = np.sum(rates * _limited_means(np.full((1, 1), np.inf), *claims))
        law[-1] += 1 - law.sum()
        var, es = var_es_on(losses, law, alpha)
        return var, es + (mean - losses @ law) / (1 - np.asarray(alpha, float))

    @property
    def _noise(self) -> CompoundPoisson:
        return CompoundPoisson(rate=self.rates, jumps=Model(self.paid, Normal(len(self.rates))))


def _limited_means(
    caps: np.ndarray,
    medians: np.ndarray,
    deviations: np.ndarray,
    retentions: np.ndarray,
    limits: np.ndarray,
) -> np.ndarray:
    """The mean payment on a claim, if it were also capped at each of `caps`."""

    def below(cap: np.ndarray) -> np.ndarray:
        cap = np.clip(cap, 1e-300, 1e300)
        z = np.log(cap / medians) / deviations
        whole = medians * np.exp(deviations**2 / 2)
        return whole * special.ndtr(z - deviations) + cap * special.ndtr(-z)

    return below(retentions + np.minimum(caps, limits)) - below(retentions)
