"""Products with the rows ``y . T x`` of a Jacobian, for fields that are compressed on tiles.

Here ``x`` is a source's field, ``y`` is a sensor's field for the transposed matrix, and ``T`` is
the tensor of the matrix's derivatives. A product is cheap because the tensor is applied only to a
tile's few functions, and the work for each pair of fields involves only their coefficients.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._backend.parallel import reduce_array
from .._backend.types import Floats, Indices
from .compression import Compressed
from .tensors import Tensor
from .tiles import Tile, Tiling


@dataclass(frozen=True, eq=False)
class Pairing:
    """The Jacobian, with a row for each source-sensor pair and a column for each real parameter.

    Every method is collective.

    Attributes:
        tiling: The tiles.
        fields: For each tile, the sources' fields and the sensors' fields, which may be one object.
        pairs: The source and the sensor of each row, with shape (2, rows).
    """

    tiling: Tiling
    fields: list[tuple[Compressed, Compressed]]
    pairs: Indices

    def _parts(
        self, pairs: Indices
    ) -> Iterator[tuple[Tile, Compressed, Compressed, Indices, Tensor]]:
        """Go through the tiles that store both fields of at least one of the ``pairs``.

        Yields:
            The tile, the sources' fields on it, the sensors' fields on it, the indices of the pairs
            that it stores, and a tensor that links the coefficients of each such pair's two fields.
        """
        for tile, (x, y) in zip(self.tiling.tiles, self.fields, strict=True):
            sources, sensors = x.places.take(pairs[0]), y.places.take(pairs[1])
            if len(rows := np.flatnonzero((sources >= 0) & (sensors >= 0))):
                links = Tensor.of_pairs(sensors[rows], sources[rows], self.tiling.dtype)
                yield tile, x, y, rows, links

    def _load_terms(self, pairs: Indices) -> Iterator[tuple[Indices, Indices, Floats, Floats]]:
        """Go through the terms that arise where a source or a sensor depends on the parameters.

        Each term is the derivative of one load of a pair times the field of the other load.

        Yields:
            The indices of some pairs, some parameters, and two matrices whose product is the term's
            block of the Jacobian for those pairs and parameters.
        """
        for tile, fields in zip(self.tiling.tiles, self.fields, strict=True):
            for side, loads in enumerate(tile.loads):
                other, tensor = fields[1 - side], tile.tensor
                for load in np.flatnonzero(np.diff(loads.indptr)) if loads.nnz else ():
                    places = other.places[pairs[1 - side]]
                    rows = np.flatnonzero((pairs[side] == load) & (places >= 0))
                    strips = loads[:, load].toarray().ravel()
                    met = sp.csr_matrix((strips, tensor.rows, tensor.firsts)) @ other.functions
                    yield rows, tile.parameters, other.coefficients[places[rows]], met.T

    def multiply(self, change: Floats) -> Floats:
        """The matrix times a vector on the owned parameters. Every rank gets the result."""
        view = self.tiling.parameters.gather(change)
        result = np.zeros(self.pairs.shape[1], self.tiling.dtype)
        for tile, x, y, rows, links in self._parts(self.pairs):
            loads = tile.tensor.apply(view[tile.parameters], x.functions, len(tile.dofs))
            left = y.coefficients @ (y.functions.T @ loads)
            result[rows] += links.pair_sum(left, x.coefficients)
        for rows, parameters, left, right in self._load_terms(self.pairs):
            result[rows] += left @ (right @ view[parameters])
        return reduce_array(self.tiling.parameters.comm, result)

    def combine(self, weights: Floats) -> Floats:
        """The sum of the rows, each times its weight, on the owned parameters."""
        view = np.zeros(self.tiling.parameters.size, self.tiling.dtype)
        for tile, x, y, rows, links in self._parts(self.pairs):
            mixed = links.apply(weights[rows], x.coefficients, len(y.coefficients))
            left = y.functions @ (y.coefficients.T @ mixed)
            view[tile.parameters] += tile.tensor.pair_sum(left, x.functions)
        for rows, parameters, left, right in self._load_terms(self.pairs):
            view[parameters] += weights[rows] @ left @ right
        return self.tiling.parameters.reduce(view)

    def rows(self, chosen: slice) -> Floats:
        """Form the ``chosen`` rows as a dense array of shape (rows, owned parameters)."""
        pairs = self.pairs[:, chosen]
        view = np.zeros((self.tiling.parameters.size, pairs.shape[1]), self.tiling.dtype)
        for tile, x, y, rows, _ in self._parts(pairs):
            block = tile.tensor.pair(y.values(pairs[1, rows]), x.values(pairs[0, rows]))
            view[np.ix_(tile.parameters, rows)] = block[:, : len(rows)]
        for rows, parameters, left, right in self._load_terms(pairs):
            view[np.ix_(parameters, rows)] += (left @ right).T
        return self.tiling.parameters.reduce(view.T)
