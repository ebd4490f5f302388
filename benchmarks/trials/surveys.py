"""Random surveys, whose readings, gradients and Jacobians are compared with the exact ones."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from dolfinx import fem

import dolfinx_randms as rms

from . import exact
from .families import Transport
from .gradients import measure
from .results import MATTERS, UNDERSTATED, Result, over, watched
from .variations import Variation

_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
_ROWS = 40  # of each kind that are compared, since each exact one takes an assembly


def reading_scales(table: np.ndarray) -> np.ndarray:
    """What ``tol`` multiplies to bound the error of each reading of a whole table."""
    sizes = np.abs(table)
    typical = np.outer(np.sqrt(sizes.max(axis=1)), np.sqrt(sizes.max(axis=0)))
    return np.maximum(sizes, 1e-4 * typical)


def _columns(loads: PETSc.Mat) -> sp.csr_matrix:
    return sp.csr_matrix(loads.getValuesCSR()[::-1], loads.size)


class Survey:
    """Sources and sensors: scattered points, scattered dipoles, or dipoles along a line."""

    def __init__(self, variation: Variation, V: fem.FunctionSpace) -> None:
        self._variation, self._V, self.rng = variation, V, variation.rng
        rng = self.rng
        self._layout, same = str(rng.choice(["points", "dipoles", "line"])), rng.random() < 0.5
        low, high = [(1, 6), (7, 24), (25, 60)][rng.choice(3, p=[0.45, 0.4, 0.15])]
        counts = rng.integers(low, high + 1, 2)
        if self._layout == "line":
            counts[:] = max(counts[0], 4)
        # Different sensors may keep to the far side, as in a transmission measurement.
        apart = not same and rng.random() < 0.5
        self._sources = self._loads(counts[0], (0.8, 1) if apart else (0, 1))
        self._sensors = self._sources
        if not same:
            self._sensors = self._loads(counts[1], (0, 0.2) if apart else (0, 1))
        self._name = f"{self._layout}, {self._sensors.size[1]} by {self._sources.size[1]}"
        self._name += ", same" if same else ", apart" if apart else ""

    def _loads(self, count: int, heights: tuple[float, float]) -> PETSc.Mat:
        """Loads between two heights along the last axis, in units of the domain's side."""
        rng, drawn, width = self.rng, self._variation.drawn, self._V.dofmap.index_map_bs
        if self._layout == "line":
            points = np.tile(rng.uniform(0.1, 0.9, drawn.dim), (count + 1, 1))
            points[:, -1] = self._height_of_line(heights)
            points[:, 0] = np.linspace(*rng.uniform([0.03, 0.7], [0.3, 0.97]), count + 1)
            weights = np.diff(np.eye(count + 1))
        else:
            points, weights = rng.random((count, drawn.dim)), np.eye(count)
            points[:, -1] = rng.uniform(*heights, count)
        if self._layout == "dipoles":
            offsets = rng.uniform(-1, 1, points.shape) * 10 ** rng.uniform(-2, -1)
            points = np.vstack([points + offsets, points - offsets]) / 1.2 + 1 / 12
            weights = np.vstack([weights, -weights])
        direction = rng.standard_normal((width, 1))
        if isinstance(drawn, Transport):
            direction = np.abs(direction) if rng.random() < 0.5 else np.ones((width, 1))
        # Loads may differ in strength, and on a complex build in phase.
        strengths = drawn.unit * 10 ** (rng.uniform(-2, 2, count) * (rng.random() < 0.2))
        if _COMPLEX and rng.random() < 0.3:
            strengths = strengths * np.exp(1j * rng.uniform(0, 7, count))
        weights = sp.kron(weights * strengths, direction)
        return rms.point_loads(self._V, points * drawn.length, weights)

    def _height_of_line(self, heights: tuple[float, float]) -> float:
        """Half of the lines lie on the top, unless Dirichlet conditions hold all of it."""
        drawn, height = self._variation.drawn, self.rng.uniform(*np.clip(heights, 0.05, 0.95))
        if isinstance(drawn, Transport) or heights[1] < 1 or self.rng.random() < 0.5:
            return height
        x = self._V.tabulate_dof_coordinates()[:, drawn.dim - 1] / drawn.length
        top = np.flatnonzero(x > 1 - 1e-9) * self._V.dofmap.index_map_bs
        held = any(np.isin(top, bc.dof_indices()[0]).all() for bc in drawn.case.bcs)
        return height if held else 1

    def _pairs(self, shape: tuple[int, int]) -> np.ndarray:
        """On a line, the dipole-dipole readings up to some separation. Otherwise any readings."""
        sensors, sources = np.indices(shape).reshape(2, -1)
        if self._layout == "line":
            separations = sensors - sources - 1
            chosen = (separations >= 1) & (separations <= self.rng.choice([8, 20, 60]))
        else:
            chosen = self.rng.integers(len(sensors), size=self.rng.integers(1, len(sensors) + 1))
        return np.column_stack([sensors[chosen], sources[chosen]])

    def queries(self, problem: Any, when: str) -> Iterator[Result]:
        """Ask for readings, for a gradient, or for both in either order. A Jacobian may follow."""
        drawn, B, S = self._variation.drawn, _columns(self._sources), _columns(self._sensors)
        direct = drawn.direct()
        fields = direct.solve(B.toarray())
        table, what = (S.T @ fields).astype(B.dtype), f"{self._name}, {when}"
        readings = partial(self._readings, problem, what, table)
        gradient = partial(self._gradient, problem, what, table, direct, fields)
        plans = [[readings], [readings] * 2, [readings, gradient], [gradient, readings], [gradient]]
        for query in plans[self.rng.integers(2 if isinstance(drawn, Transport) else 5)]:
            yield query()
        if not isinstance(drawn, Transport) and self.rng.random() < 0.7:
            yield from self._jacobian(problem, what, table, direct, fields)

    def _jacobian(
        self, problem: Any, what: str, table: np.ndarray, direct: exact.Direct, fields: np.ndarray
    ) -> Iterator[Result]:
        """Its readings, and some of its rows: those of the smallest readings, and any others."""
        drawn, whole = self._variation.drawn, self.rng.random() < 0.3
        pairs = np.argwhere(np.ones(table.shape)) if whole else self._pairs(table.shape)
        given = self._sources, self._sensors, drawn.medium, None if whole else pairs
        J, warned = watched(problem.jacobian, *given)
        expected, tol = table[tuple(pairs.T)], drawn.options["tol"]
        bounds = tol * (reading_scales(table).ravel() if whole else np.abs(expected))
        excess = over(np.abs(J.readings.ravel() - expected), bounds)
        yield Result("jacobian, readings", what, excess.max(keepdims=True), warned)

        chosen = np.union1d(np.abs(expected).argsort()[:_ROWS], self.rng.choice(len(pairs), _ROWS))
        adjoints = direct.solve(_columns(self._sensors).toarray(), transpose=True)
        sensors, sources = pairs[chosen].T
        rows = np.array(
            [*exact.rows_by_medium(drawn.case, fields[:, sources], adjoints[:, sensors])]
        )
        errors = np.linalg.norm(J.toarray()[chosen] - rows, axis=1)
        excess = over(errors, 10 * tol * np.linalg.norm(rows, axis=1))
        # A warning about the readings alone does not excuse a row.
        warned = "".join(text for text in warned.splitlines() if "rows of the Jacobian" in text)
        yield Result("jacobian, rows", what, excess.max(keepdims=True), warned)

    def _readings(self, problem: Any, what: str, table: np.ndarray) -> Result:
        tol, options = self._variation.drawn.options["tol"], {}
        kind = str(self.rng.choice(["table", "table", "pairs", "pairs", "pairs and atol"]))
        if kind == "table":
            expected, bounds = table, tol * reading_scales(table)
        else:
            options["pairs"] = pairs = self._pairs(table.shape)
            expected = table[tuple(pairs.T)]
            if kind != "pairs":
                options["atol"] = tol * np.quantile(np.abs(expected), self.rng.uniform(0, 0.8))
            bounds = tol * np.abs(expected) + options.get("atol", 0)
        found, warned = watched(problem.transfer, self._sources, self._sensors, **options)
        estimates = problem.report.reading_errors
        if not found.shape == estimates.shape == expected.shape:
            raise ValueError(
                f"The readings have the shape {found.shape} and their errors {estimates.shape}, "
                f"but both should have {expected.shape}."
            )
        errors = np.abs(found - expected)
        excess = over(errors, bounds)
        mattered = excess >= MATTERS
        understated = mattered & ~(errors <= UNDERSTATED * estimates)
        counts = problem.report.corrections, int(mattered.sum()), int(understated.sum())
        return Result(f"transfer, {kind}", what, excess.max(keepdims=True).ravel(), warned, *counts)

    def _gradient(
        self, problem: Any, what: str, table: np.ndarray, direct: exact.Direct, fields: np.ndarray
    ) -> Result:
        """The weights are those of a misfit of the readings, or of their logarithms."""
        rng, drawn, kind = self.rng, self._variation.drawn, str(self.rng.choice(["plain", "log"]))
        weights = rng.standard_normal(table.shape).astype(table.dtype)
        if _COMPLEX:
            weights += 1j * rng.standard_normal(table.shape)
        if kind == "log":
            weights = np.divide(weights, table, out=np.zeros_like(table), where=table != 0)
        elif rng.random() < 0.5:
            weights *= table.conj()
        given = weights
        if rng.random() < 0.4:  # only some readings were measured
            missing, what = np.ones(table.shape, bool), f"masked, {what}"
            missing[tuple(self._pairs(table.shape).T)] = False
            given, weights = np.ma.masked_array(weights, missing), np.where(missing, 0, weights)
        adjoints = direct.solve(_columns(self._sensors).toarray(), transpose=True)
        slope = exact.by_medium(drawn.case, fields, adjoints.astype(table.dtype) @ weights)
        query = partial(problem.transfer_gradient, self._sources, self._sensors, given)
        excess, warned = measure(self._variation, query, drawn.medium, slope)
        return Result(f"transfer_gradient, {kind}", what, excess, warned)
