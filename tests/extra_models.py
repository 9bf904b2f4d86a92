"""Models defined as a user would define them, outside the package."""

import numpy as np

from covpen_utils import Model


class Gaussian(Model):
    """Linear regression with unknown variance; theta is log σ."""

    def __init__(self, sigma=1.0):
        self.sigma = sigma

    @property
    def theta(self):
        return np.log([self.sigma])

    def nuisance(self, theta):
        return {"sigma": float(np.exp(theta[0]))}

    def log_density(self, t, y, theta):
        return -((t - y) ** 2) * np.exp(-2 * theta[0]) / 2 - theta[0] - np.log(2 * np.pi) / 2

    def derivatives(self, t, y, theta):
        precision = np.exp(-2 * theta[0])
        return (t - y) * precision, np.full(np.shape(t - y), precision)

    def nuisance_derivatives(self, t, y, theta):
        score = self.derivatives(t, y, theta)[0]
        square = score * (t - y)
        return np.array([square - 1]), np.array([2 * score]), np.array([[2 * square]])

    def start(self, t):
        return np.log([t.std()])

    def sample(self, y, rng):
        return y + self.sigma * rng.standard_normal(y.shape)

    def outcome_grid(self, reach, step):
        limit = reach + 7 * self.sigma
        t = np.arange(-limit, limit, step * self.sigma)
        return t, np.full(len(t), step * self.sigma)
