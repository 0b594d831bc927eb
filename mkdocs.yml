site_name: jaxepi
use_directory_urls: false
theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.footer, navigation.tabs]
extra_css: [manual.css]
extra:
  polyfills: [iframe-worker.js]
nav:
  - Start: index.md
  - Guides:
      - Gallery: guides/index.md
      - guides/first-model.md
      - guides/fitting.md
      - guides/neural-rate.md
      - guides/forecasting.md
      - guides/interventions.md
      - guides/fit-to-plan.md
      - guides/small-outbreaks.md
      - guides/noise-threshold.md
      - guides/theorem.md
      - guides/random-environments.md
      - guides/jumps-and-strains.md
      - guides/gpu-box.md
      - guides/extending.md
      - From pomp or odin: migrating.md
  - Reference:
      - Scenarios: scenarios.md
      - Commands: commands.md
      - Python: api.md
      - Data files: data.md
      - Families:
          - families/multigroup-sirs.md
          - families/delayed-sirs.md
          - families/delayed-seir.md
          - families/ratio-sirs.md
          - families/ratio-sirs-scaled.md
          - families/network-si.md
      - Warnings: warnings.md
      - Glossary: glossary.md
      - GPUs and clusters: devices.md
  - Methods:
      - Models: models.md
      - Drivers, curves and events: components.md
      - Ages, places and stages: structured.md
      - Ensembles: ensembles.md
      - Whole counts: counts.md
      - The stationary law: stationary.md
      - Thresholds: thresholds.md
      - Calibration: calibration.md
      - From a flow to a report: reporting.md
      - Many places at once: panels.md
      - Forecasts: forecasts.md
      - Projections, control and sensitivity: decisions.md
      - Errors: errors.md
  - Evidence:
      - The papers' theorems: theorems/index.md
      - Experiments: experiments.md
      - Performance: performance.md
  - Developing:
      - Architecture: architecture.md
      - Contributing: contributing.md
markdown_extensions:
  - attr_list
  - def_list
  - md_in_html
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, docs/hooks/public_api.py]
            docstring_section_style: list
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
            signature_crossrefs: true
            line_length: 80
hooks:
  - docs/hooks/api_page.py
  - docs/hooks/families.py
  - docs/hooks/guides.py
  - docs/hooks/mathematics.py
exclude_docs: hooks/
validation:
  anchors: warn
