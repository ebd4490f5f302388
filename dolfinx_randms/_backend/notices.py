"""Warnings that reach the user, and the log.

FFCx 0.9 hands all warnings to ``logging``, which drops them unless the user has set it up.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def _has_handler(logger: logging.Logger | None) -> bool:
    if logger is None:
        return False
    if any(not isinstance(handler, logging.NullHandler) for handler in logger.handlers):
        return True
    return logger.propagate and _has_handler(logger.parent)


@contextmanager
def ensure_shown() -> Iterator[None]:
    """Print the warnings from a ``with`` block if ``logging`` would otherwise drop them."""
    logger, handler = logging.getLogger("py.warnings"), logging.StreamHandler()
    handler.terminator = ""
    if not _has_handler(logger):
        logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)


def warn(message: str, category: type[Warning] = UserWarning, *, stacklevel: int) -> None:
    """Like ``warnings.warn``, but the warning is shown even if ``logging`` would drop it."""
    with ensure_shown():
        warnings.warn(message, category, stacklevel=stacklevel + 1)  # noqa: TID251


def log(comm: Any, message: str, *values: object, level: int = logging.INFO) -> None:
    """Write a message to the logger ``dolfinx_randms``, on the first rank only."""
    if comm.rank == 0:
        logging.getLogger("dolfinx_randms").log(level, message, *values)
