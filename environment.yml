# From the root of a checkout: conda env create -f environment.yml
name: jaxfield
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - pip
  - pip:
      - .
