# In a clone: conda env create -f environment.yml && conda activate xcfstm
name: xcfstm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - affine>=2.4
  - dask>=2025.1
  - formulaic>=1.2,<2
  - geopandas>=1.0
  - h5py>=3.12.1,!=3.15.*
  - llvmlite>=0.44
  - matplotlib-base>=3.10
  - netcdf4>=1.7.2
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.3.3
  - pillow>=10.4
  - pyarrow>=16
  - pyogrio>=0.12
  - pyproj>=3.7
  - python-isal>=1.6
  - rasterio>=1.4
  - rioxarray>=0.18
  - scipy>=1.13
  - shapely>=2.1
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.4
  - pip
  - pip:
      - exactextract>=0.2  # conda-forge's build holds GDAL back, beyond what pyogrio allows.
      - .
