"""The flux of a form."""

from .cells import find_flux

__all__ = ["find_flux"]
