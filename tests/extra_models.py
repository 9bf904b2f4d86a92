"""Models defined as a user would define them, outside the package."""

import numpy as np
from scipy.special import digamma, expit, gammaln, huber, log_ndtr, polygamma
from scipy.stats import norm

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


class Probit(Model):
    """Probit regression, by the four methods alone."""

    def log_density(self, t, y, theta):
        return log_ndtr(t * y)

    def derivatives(self, t, y, theta):
        ratio = np.exp(norm.logpdf(y) - log_ndtr(t * y))
        return t * ratio, ratio * (ratio + t * y)

    def sample(self, y, rng):
        return np.sign(y + rng.standard_normal(y.shape))

    def outcome_grid(self, reach, step):
        return np.array([-1.0, 1.0]), np.ones(2)


class Huber(Model):
    """Noise that is normal up to `bend` and exponential beyond, where its curvature jumps to 0."""

    def __init__(self, bend=1.345):
        self.bend = bend
        self.centre = np.sqrt(2 * np.pi) * (2 * norm.cdf(bend) - 1)
        self.total = self.centre + 2 * np.exp(-(bend**2) / 2) / bend

    def log_density(self, t, y, theta):
        return -huber(self.bend, t - y) - np.log(self.total)

    def derivatives(self, t, y, theta):
        return np.clip(t - y, -self.bend, self.bend), 1.0 * (np.abs(t - y) < self.bend)

    def sample(self, y, rng):
        centre = norm.ppf(rng.uniform(norm.cdf(-self.bend), norm.cdf(self.bend), y.shape))
        tail = np.sign(centre) * (self.bend + rng.standard_exponential(y.shape) / self.bend)
        return y + np.where(rng.random(y.shape) < self.centre / self.total, centre, tail)

    def outcome_grid(self, reach, step):
        limit = reach + self.bend + 20 / self.bend
        t = np.arange(-limit, limit, step)
        return t, np.full(len(t), step)


class Laplace(Model):
    """Least absolute deviations: the score jumps, and the curvature is zero on either side."""

    def log_density(self, t, y, theta):
        return -np.abs(t - y) - np.log(2)

    def derivatives(self, t, y, theta):
        return np.sign(t - y), np.zeros(np.shape(t - y))

    def sample(self, y, rng):
        return rng.laplace(y)

    def outcome_grid(self, reach, step):
        t = np.arange(-reach - 25, reach + 25, step)
        return t, np.full(len(t), step)


class Poisson(Model):
    """Counts of mean exp(y)."""

    def log_density(self, t, y, theta):
        return t * y - np.exp(y) - gammaln(t + 1)

    def derivatives(self, t, y, theta):
        return t - np.exp(y), np.exp(y) + 0 * t

    def sample(self, y, rng):
        return rng.poisson(np.exp(y)).astype(float)

    def outcome_grid(self, reach, step):
        counts = np.arange(np.exp(reach) + 10 * np.exp(reach / 2) + 10)
        return counts, np.ones(len(counts))


class NegativeBinomial(Model):
    """Counts of mean exp(y) and variance mean + mean²/size; theta is the log of the size."""

    def __init__(self, size):
        self.size = size

    @property
    def theta(self):
        return np.log([self.size])

    def nuisance(self, theta):
        return {"size": float(np.exp(theta[0]))}

    def log_density(self, t, y, theta):
        size = np.exp(theta[0])
        ways = gammaln(t + size) - gammaln(size) - gammaln(t + 1)
        return ways + t * (y - theta[0]) - (t + size) * np.logaddexp(0, y - theta[0])

    def derivatives(self, t, y, theta):
        total = t + np.exp(theta[0])
        share = expit(y - theta[0])
        return t - total * share, total * share * (1 - share)

    def nuisance_derivatives(self, t, y, theta):
        size = np.exp(theta[0])
        share = expit(y - theta[0])
        score, curvature = self.derivatives(t, y, theta)
        direct = size * (digamma(t + size) - digamma(size) - np.logaddexp(0, y - theta[0]))
        cross = size * share - curvature
        bend = size**2 * (polygamma(1, t + size) - polygamma(1, size))
        second = direct + bend + size * share + cross
        return np.array([direct - score]), np.array([cross]), np.array([[-second]])

    def sample(self, y, rng):
        return rng.negative_binomial(self.size, expit(np.log(self.size) - y)).astype(float)

    def outcome_grid(self, reach, step):
        counts = np.arange(30 + (3 + 20 / self.size) * np.exp(reach))
        return counts, np.ones(len(counts))


class ThinnedPoisson(Poisson):
    """Notebook 13's: past 25, one node stands for several counts."""

    def outcome_grid(self, reach, step):
        k = np.arange(40 + 5 * np.exp(0.75 * reach / 2))
        excess = np.logaddexp(0, k - 25)
        return k + excess**2 / 20, 1 + excess * expit(k - 25) / 10


class LeastSquares(Model):
    """Normal noise of variance 1, on a grid that takes no notice of its arguments."""

    def log_density(self, t, y, theta):
        return norm.logpdf(t - y)

    def derivatives(self, t, y, theta):
        return t - y, np.ones(np.shape(t - y))

    def sample(self, y, rng):
        return y + rng.standard_normal(y.shape)

    def outcome_grid(self, reach, step):
        return np.linspace(-14, 14, 281), np.full(281, 0.1)


class Tobit(Model):
    """Normal outcomes that are cut off at zero, where they have an atom."""

    def log_density(self, t, y, theta):
        return np.where(t > 0, norm.logpdf(t - y), log_ndtr(-y))

    def derivatives(self, t, y, theta):
        score, curvature = Probit().derivatives(-1.0, y, theta)
        return np.where(t > 0, t - y, score), np.where(t > 0, 1.0, curvature)

    def sample(self, y, rng):
        return np.maximum(y + rng.standard_normal(y.shape), 0)

    def outcome_grid(self, reach, step):
        even = np.arange(-24, reach + 8, step)
        return np.append(0, np.logaddexp(0, even)), np.append(1, step * expit(even))
