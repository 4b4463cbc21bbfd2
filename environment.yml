# In a clone: conda env create -f environment.yml && conda activate xcfstm
name: xcfstm
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - dask>=2025.1
  - exactextract>=0.2
  - formulaic>=1.2,<2
  - geopandas>=1.0
  - matplotlib-base>=3.8
  - netcdf4>=1.7
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - pyarrow>=16
  - pyproj>=3.6
  - rasterio>=1.4
  - rioxarray>=0.18
  - scipy>=1.13
  - shapely>=2.0
  - tqdm>=4.66
  - xarray>=2025.1
  - pip
  - pip:
      - .
