"""The parts of ``random_problems.py``: problems that follow from a number, and their checks."""
