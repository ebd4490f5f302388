"""Random numbers that depend on positions alone, and so not on the partition."""

import numpy as np

from .types import Floats, Indices


def mix(values: Indices) -> Indices:
    """The output function of the SplitMix64 generator (Steele, Lea and Flood, 2014)."""
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def position_keys(points: Floats, low: Floats, high: Floats) -> Indices:
    """A 64-bit hash of each point's position in the box from ``low`` to ``high``.

    The points have shape (axes, points). Saved files depend on this hash.
    """
    keys: Indices = np.ones(points.shape[1], dtype=np.uint64)
    for x, start, stop in zip(points, low, high, strict=False):
        keys = mix(keys + ((x - start) / (stop - start or 1) * 2**36 + 0.382).astype(np.uint64))
    return keys


def seeded(keys: Indices, seed: int) -> Indices:
    """Shift the keys by a number that depends on the seed, so each seed gives other keys."""
    return keys + np.random.SeedSequence(seed).generate_state(1, np.uint64)


def signs(keys: Indices, count: int) -> np.ndarray:
    """Up to 64 random signs for each key, (count, keys)."""
    bytes_ = mix(keys).astype("<u8").view(np.uint8).reshape(-1, 8).T[: -(-count // 8)].copy()
    return 2 * np.unpackbits(bytes_, axis=0)[:count].view(np.int8) - np.int8(1)


def uniform(keys: Indices, count: int) -> Floats:
    """Uniform random numbers with a mean of zero and a variance of one, (count, keys)."""
    bits = mix(mix(keys) + np.arange(count, dtype=np.uint64)[:, None])
    return np.asarray(3**0.5 * (bits / 2.0**63 - 1))
