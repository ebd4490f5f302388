"""Surveys, in which many sensors read the solutions for many sources, and their Jacobians.

In this package a *field* is the solution on the whole mesh for one source, or the solution of the
transposed system for one sensor. A *reading* is the dot product of a sensor with a source's field.
"""
