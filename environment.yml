# From the checkout: conda env create -f environment.yml && conda activate evodg
name: evodg
channels:
  - conda-forge
dependencies:
  - python>=3.10
  - fenics-dolfinx>=0.9
  - petsc=*=*real*
  - mpich
  - c-compiler
  - h5py
  - matplotlib-base
  - pillow
  - python-calamine
  - python-gmsh
  - pyvista
  - pyyaml
  - scipy>=1.15
  - threadpoolctl
  - tqdm
  - pip
  - pip:
      - --editable .
