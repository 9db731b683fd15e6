site_name: sarcd-xr
site_description: Change detection for radar imagery
theme: readthedocs
extra_css:
  - manual.css
exclude_docs: scripts/
hooks:
  - docs/scripts/notebooks.py
extra:
  run_notebooks: !ENV [RUN_NOTEBOOKS, true]
validation:
  anchors: warn
  omitted_files: warn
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
  - Installing: installing.md
  - Tutorial: tutorial.md
  - Regions and many sites: sites.md
  - Clusters: clusters.md
  - Data:
      - Inputs: inputs.md
      - STAC: stac.md
      - Areas and masks: areas.md
      - Stacks: stacks.md
      - Flawed images: screening.md
      - Registration: registration.md
  - Methods:
      - flood: methods/flood.md
      - breaks: methods/breaks.md
      - monitor: methods/monitor.md
      - Weather and orbits: methods/series.md
      - decompose: methods/decompose.md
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
      - Areas by zone: zones.md
      - Store formats: formats.md
  - Examples:
      - About the notebooks: examples/index.md
      - A flood: examples/flood.md
      - Built or removed: examples/built_or_removed.md
      - Alerts: examples/alerts.md
      - Optical against radar: examples/optical_against_radar.md
      - Weak changes: examples/weak_changes.md
      - A long series: examples/long_series.md
  - Measurements:
      - Benchmarks: benchmarks.md
      - The papers' comparisons: comparisons.md
      - The rules behind the defaults: rules.md
  - Reference:
      - API: api.md
      - Glossary: glossary.md
      - References: references.md
