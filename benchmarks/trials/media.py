"""Random patterns for a medium, with values between zero and one."""

import numpy as np
from scipy.ndimage import gaussian_filter

_GRID = 24  # boxes of the medium along an axis


def _smooth(rng: np.random.Generator) -> np.ndarray:
    field = gaussian_filter(rng.standard_normal((_GRID, _GRID)), rng.uniform(1, 4))
    return (field - field.min()) / np.ptp(field)


def _blocky(rng: np.random.Generator) -> np.ndarray:
    size = rng.choice([1, 2, 3, 6])
    blocks = rng.random((_GRID // size,) * 2)
    return np.kron(blocks.round() if rng.random() < 0.5 else blocks, np.ones((size, size)))


def _channelled(rng: np.random.Generator) -> np.ndarray:
    field, along = np.zeros((_GRID, _GRID)), np.arange(_GRID)
    for _ in range(rng.integers(2, 7)):
        path = rng.integers(_GRID) + np.cumsum(rng.integers(-1, 2, _GRID))
        for offset in (0, 1):
            field[np.clip(path + offset, 0, _GRID - 1), along] = 1
        field = field.T if rng.random() < 0.3 else field
    return field


def _sealed(rng: np.random.Generator) -> np.ndarray:
    """Open rock, with a tight layer across it or a tight shell around a part of it."""
    field, (i, j) = 1 - 0.1 * _smooth(rng), rng.integers(2, 12, 2)
    if rng.random() < 0.5:
        field[:, i + j] = 0
    else:
        inside = field[i + 1 : i + 9, j + 1 : j + 9].copy()
        field[i : i + 10, j : j + 10] = 0
        field[i + 1 : i + 9, j + 1 : j + 9] = inside
    return field


MEDIA = {"smooth": _smooth, "blocky": _blocky, "channelled": _channelled, "sealed": _sealed}
