"""The method itself. It knows matrices, patches and samples, and no equation.

A block of vectors is an array with one vector a row, which is PETSc's dense layout transposed.
Degrees of freedom (dofs) are unrolled. "Owned" numbering is DOLFINx's without ghosts. "Window"
numbering covers the dofs that a rank owns and those that its patches need.
"""
