"""The core of the method, which works with matrices, patches and samples, and knows no equation.

docs/method.md explains the mathematics, and docs/architecture.md has a glossary. These conventions
hold in the whole package:

* A *block* of vectors is an array with one vector in each row, of shape (count, dofs). This is
  PETSc's dense layout, transposed.

* Degrees of freedom (dofs) are unrolled: each component of a node has a number of its own.
* *Owned* numbering is DOLFINx's local numbering without the ghosts. *Window* numbering covers the
  dofs that a rank owns and the dofs that its patches need. A *view* of a vector holds its owned
  values together with the values that this rank reads from other ranks.

* A rank's *own* patches are the patches that the layout assigns to that rank.
"""
