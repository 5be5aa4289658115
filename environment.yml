# The native stack. The other libraries come from PyPI and are listed in pyproject.toml.
# scripts/conda_forge.py reads this file without a YAML parser: keep to one plain item a line.
name: pdle
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python 3.12.*
  - openmpi
  - mpi4py
  - petsc >=3.22 real*
  - petsc4py
  - slepc4py
  - numpy
  - pip
