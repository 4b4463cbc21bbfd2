site_name: xcfstm
site_description: Space-time maps from dated points, for xarray
use_directory_urls: false  # So that site/ also opens from disk.

theme:
  name: readthedocs
  highlightjs: false  # It would come from another host. Pygments colours the code instead.
extra_css: [style.css]

nav:
  - Start: index.md
  - Jobs:
      - "Prices: a tutorial": tutorial.md
      - "Prices: a roll and an index": valuers.md
      - Monitors: monitors.md
      - Surveys: surveys.md
      - Clouds: filling.md
      - Areas: downscaling.md
  - Tasks:
      - Preparing data: guide.md
      - Models: models.md
      - Maps: maps.md
      - Uncertainty: uncertainty.md
      - Indices and totals: indices.md
      - Diagnostics: diagnostics.md
      - Command line: cli.md
      - Cluster: cluster.md
  - Reference:
      - Upgrading to 0.3.0: upgrading.md
      - Choosing a method: choosing.md
      - Limits: limits.md
      - From R: from-r.md
      - Method: method.md
      - Performance: performance.md
      - File formats: formats.md
      - API: api.md
      - Development: development.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            annotations_path: source
            docstring_style: numpy
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
