"""Simulators in NumPy, in a module that other processes can import."""

import os

import numpy as np


def normal(rng, n):
    return rng.standard_normal(n)


def half_the_sum(x):
    assert type(x) is np.ndarray and x.dtype == np.float64
    return x.sum(1) / 2


class Counted:
    """Normal losses. It counts its draws, and raises once it has made `fails_after`."""

    def __init__(self, fails_after=np.inf, error=ZeroDivisionError, scale=1.0):
        self.draws, self.fails_after, self.error, self.scale = 0, fails_after, error, scale

    def __call__(self, rng, n):
        if self.draws >= self.fails_after:
            raise self.error("the pricer broke")
        self.draws += n
        return self.scale * rng.standard_normal(n)


class Fatal:
    """It kills its process at a block of full size, while the file `flag` is there."""

    def __init__(self, flag):
        self.flag = flag

    def __call__(self, rng, n):
        if n >= 4096 and os.path.exists(self.flag):
            os._exit(1)
        return rng.standard_normal(n)


VOLATILITY = 1.0


def scaled(rng, n):
    return VOLATILITY * rng.standard_normal(n)
