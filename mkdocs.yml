site_name: pypsa-gets
strict: true
validation:
  omitted_files: warn
  anchors: warn
theme:
  name: material
  font: false
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            show_root_heading: true
            show_source: false
            separate_signature: true
nav:
  - index.md
  - tutorial.md
  - Technologies: [scheduling.md, procedures.md, substations.md, dlr.md, vid-methods.md]
  - Operation: [security.md, interfaces.md, ac.md, long-runs.md, pypsa-features.md, pypsa-eur.md]
  - studies.md
  - benefits.md
  - investment.md
  - Inputs: [pypsa-files.md, matpower.md, pandapower.md, operators-files.md, weather.md]
  - Reference: [interface.md, command-line.md, api.md, formulation.md, method.md, limits.md]
  - Measurements: [benchmarks.md, paper-studies.md]
  - code-map.md
