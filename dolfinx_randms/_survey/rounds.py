"""Rounds that grow the bases until the responses of one survey meet the tolerance.

Their fresh vectors are random mixtures of the sources. What a second cycle changes in their
readings is a sketch of the error of all responses, whose norm is the Frobenius norm on average.
"""

from dataclasses import replace
from itertools import count

import numpy as np
import scipy.sparse as sp

from .._backend import notices, resources
from .._backend.parallel import ratio
from .._backend.types import Floats
from .._method.constants import BLOCK, CONTRACTION, LIMIT
from .._method.model import Model
from .._method.offline.growth import grow
from .._method.rounds import Round, has_room, has_stalled, new_block, run_trial
from .responses import Survey

_MESSAGE = "Survey round %d, with %d functions: error %.1e, contraction %.1e"


def mixtures(columns: sp.csr_matrix, mixing: Floats, b: Floats) -> Floats:
    """Put combinations of some columns, one for each row of ``mixing``, into a block of zeros."""
    rows = np.flatnonzero(np.diff(columns.indptr))
    b[:, rows] = (columns[rows] @ mixing.T).T
    return b


def _mixing(rng: np.random.Generator, size: int, most: int) -> Floats:
    """Rows that keep a Frobenius norm: exactly if there is one for each column, else on average."""
    return np.eye(size) if size <= most else rng.standard_normal((most, size)) / np.sqrt(most)


def learn(model: Model, survey: Survey) -> tuple[Model, Floats, list[float]]:
    """Grow the bases for a survey. Collective.

    Returns:
        The model, the responses, and their estimated relative error after each round.
    """
    cycle, settings, rounds = model.cycle, model.settings, list[Round]()
    comm, symmetric = cycle.comm, cycle.window.symmetric
    # The cycle may leave half of an error, and so a second one may show only the other half.
    aim, rng = (
        LIMIT * (1 - CONTRACTION) * (settings.tol or 0),
        np.random.default_rng([settings.seed, 8]),
    )
    slow, carried = np.empty((0, survey.sources.shape[0])), 0 if model.contracts else BLOCK // 4
    for number in resources.progress(count(), "Rounds", "round", comm, settings.progress):
        responses, size = survey.responses(cycle), cycle.couplings.space.size
        # The bases of a symmetric problem serve the sensors too, and must learn from them.
        sides = [survey.sources] + [survey.sensors] * (
            symmetric and not survey.shared and number > 0
        )
        mixings = [_mixing(rng, side.shape[1], BLOCK - BLOCK // 4) for side in sides]
        ends = np.cumsum([len(mixing) for mixing in mixings])
        x = new_block(cycle, ends[-1], slow, carried, number)
        for side, mixing, b in zip(sides, mixings, np.split(x, ends), strict=False):
            mixtures(side, mixing, b)
        trial = run_trial(cycle, model.probes, x, ends[-1])
        skins = cycle.new_skins(len(x))
        cycle.layer_of([trial.found[s.patch.number].values for s in cycle.bases.ordered], skins)
        cycle.couplings.space.traces.combine(trial.change, skins)
        changes = survey.read(cycle, x[: ends[0]], skins[: ends[0]])
        error = float(ratio(np.linalg.norm(changes), np.linalg.norm(responses)))
        slow, rate = trial.slow, float(trial.rates.max(initial=0))
        rounds.append(Round(size, error, None, rate))
        notices.log(comm, _MESSAGE, number, size, error, rate)
        # White noise dies at once, so the first round says nothing of the slowest errors.
        contracts = model.contracts or (rate <= CONTRACTION and number > 0)
        if (error <= aim and contracts) or has_stalled(rounds, np.array([aim, 1])):
            break
        if has_room(cycle.bases) and (error > aim or rate > CONTRACTION):
            # Where both sides learn, their errors multiply, and each needs only the root.
            excess = 2 * (error / aim) ** (0.5 if symmetric else 1) * (error > aim)
            excess = np.append(np.full(ends[-1], excess), trial.pressure)
            cycle = cycle.with_bases(
                grow(cycle.bases, trial.found, excess, [settings.seed, 9, size])
            )
            carried = 3 * BLOCK // 4 if carried and error <= aim else carried
        del trial, x, skins
    if cycle is not model.cycle:
        model = model.with_cycle(cycle)
    if len(rounds) > 1:
        model = replace(model, rounds=tuple(rounds), contracts=contracts)
    return model, responses, [each.estimated_error for each in rounds]
