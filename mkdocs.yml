site_name: pp-robust-se
site_description: Fast, robust power system state estimation for pandapower
use_directory_urls: false # so that the site also opens from a folder
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site_hooks.py]
watch: [pp_robust_se, adapters]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., adapters]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start:
      - Overview: index.md
      - A first estimate: first-estimate.md
      - From pandapower's estimator: migration.md
  - How to:
      - Enter measurements: measurements.md
      - Read the results: results.md
      - Find faulty meters: faults.md
      - Read files: file-formats.md
      - Read a historian's export: historian-exports.md
      - Estimate a series: series.md
      - Estimate a distribution grid: distribution.md
      - Estimate three phases: three-phases.md
      - Estimate live from PMUs: live.md
      - Find what to fix: report.md
      - Correct a wrong net: model-errors.md
      - Plan meters: observability.md
      - Simulate readings: simulation.md
      - Plot: plots.md
      - Use the command line: command-line.md
  - Methods:
      - ltsr: ltsr.md
      - fast_wls: fast-wls.md
      - lnr: lnr.md
      - dwls: dwls.md
      - direct_phasor: direct-phasor.md
      - hybrid_wlav: hybrid-wlav.md
      - gram: gram.md
  - Troubleshooting: troubleshooting.md
  - Reference:
      - API: reference.md
      - Supported grids: grids.md
      - IEEE C37.118: c37118.md
      - Performance: performance.md
      - Glossary: glossary.md
      - Changelog: CHANGELOG.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md
