site_name: jaxepi
theme:
  name: readthedocs
  highlightjs: false
nav:
  - Tutorial: index.md
  - Models: models.md
  - Drivers, curves and events: components.md
  - Ensembles: ensembles.md
  - Whole counts: counts.md
  - The stationary law: stationary.md
  - Thresholds: thresholds.md
  - Errors: errors.md
  - Calibration: calibration.md
  - Data files: data.md
  - From a flow to a report: reporting.md
  - Forecasts: forecasts.md
  - The papers' theorems: theorems/index.md
  - Scenario reference: scenarios.md
  - Command reference: commands.md
  - API reference: api.md
  - GPUs and clusters: devices.md
  - Performance: performance.md
  - Experiments: experiments.md
  - Architecture: architecture.md
  - Contributing: contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_labels: false
            heading_level: 3
            filters: ["!^_", "^__init__$"]
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_signature_annotations: true
hooks: [docs/api_page.py]
exclude_docs: "*.py"
validation:
  anchors: warn
