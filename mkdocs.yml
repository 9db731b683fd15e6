site_name: sarcd-xr
site_description: Change detection for radar imagery
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Choosing a detector: index.md
  - Data:
      - Inputs: inputs.md
      - STAC: stac.md
      - Areas: areas.md
      - Stacks: stacks.md
      - Registration: registration.md
  - Methods:
      - decompose: methods/decompose.md
      - breaks: methods/breaks.md
      - monitor: methods/monitor.md
      - Weather and orbits: methods/series.md
      - flood: methods/flood.md
      - threshold: methods/threshold.md
      - cfar: methods/cfar.md
      - manifold: methods/manifold.md
      - baseline: methods/baseline.md
      - despeckle: methods/despeckle.md
      - Networks: models.md
  - Results:
      - Pictures and reports: pictures.md
      - Evaluation: evaluate.md
      - Export: export.md
      - Store formats: formats.md
  - Clusters: clusters.md
  - Benchmarks: benchmarks.md
  - The papers' comparisons: comparisons.md
  - API reference: api.md
