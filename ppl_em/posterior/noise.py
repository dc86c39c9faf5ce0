"""Standard Normal noise whose own mean and covariance are exact, so that few draws give exact standard errors."""

import numpy as np

_DRAWS_FOR_A_COORDINATE = 10  # With fewer, the correction would change the draws by more than their own error.


def standard_noise(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Draw (count, size). If the draws are many, they are shifted and mapped to have exactly the right moments."""
    noise = rng.normal(size=(count, size))
    if count < _DRAWS_FOR_A_COORDINATE * max(size, _DRAWS_FOR_A_COORDINATE):
        return noise
    return _whitened(noise - noise.mean(0))


def mirrored_noise(num_pairs: int, size: int) -> np.ndarray:
    """Fixed points that average any cubic exactly. Each is followed by its mirror image, and `num_pairs` >= `size`."""
    half = _whitened(np.random.default_rng(0).normal(size=(num_pairs, size)))
    return np.stack([half, -half], 1).reshape(2 * num_pairs, size)


def _whitened(noise: np.ndarray) -> np.ndarray:
    eigenvalues, vectors = np.linalg.eigh(noise.T @ noise / len(noise))
    return noise @ (vectors / np.sqrt(eigenvalues)) @ vectors.T
