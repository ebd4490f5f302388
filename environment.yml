# DOLFINx, PETSc and MPI as their makers build them. scripts/create-env reads this file.
name: randms
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  # Left free, the solver may choose BLIS, with which a patch's factorisation takes 7 times as long.
  - libblas=*=*openblas
  # Only periodic conditions need it.
  - dolfinx_mpc
  - scipy
  - h5py
  - pip
