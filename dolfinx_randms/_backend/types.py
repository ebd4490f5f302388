"""Names for the array types that the package passes around."""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Floats: TypeAlias = npt.NDArray[Any]  # real or complex
Indices: TypeAlias = npt.NDArray[Any]  # of any integer type
Mask: TypeAlias = npt.NDArray[np.bool_]
