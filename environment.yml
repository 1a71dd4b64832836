# conda env create --file environment.yml && conda activate odesweep
name: odesweep
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - bokeh>=3.7
  - cloudpickle>=3.0
  - cryptography>=44
  - dask-jobqueue>=0.9
  - dask-core>=2025.1
  - distributed>=2025.1
  - filelock>=4.6
  - h5py>=3.12
  - holoviews>=1.21
  - hvplot>=0.12
  - python-isal>=1.7
  - jinja2>=3.1.4
  - llvmlite>=0.45
  - markupsafe>=2.1
  - matplotlib-base>=3.10.7
  - netcdf4>=1.7.2
  - numba>=0.62,<0.69
  - numpy>=2.1
  - pandas>=2.2.3
  - panel>=1.9
  - platformdirs>=4.3
  - pydantic>=2.10
  - python-libsbml>=5.20
  - rich>=13.9
  - scipy>=1.15
  - threadpoolctl>=3.5
  - typer>=0.20
  - xarray>=2025.1
  - pip
  - pip:
      - cyrk>=0.20,<0.21; platform_machine != 'aarch64'
      - --editable .
