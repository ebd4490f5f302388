"""The parts of ``demo_permeability.py`` that come before and after its solve."""
