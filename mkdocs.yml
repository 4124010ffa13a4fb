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
  - Home: index.md
  - Tutorials:
      - Your first solve: tutorial.md
      - A cost-benefit study of a year: cost-benefit.md
      - From an operator's file to a switch list: operators-files.md
  - How-to guides:
      - Benefits: benefits.md
      - Investment: investment.md
      - Standing procedures: procedures.md
      - Other studies and the report: studies.md
      - Outages: security.md
      - Interfaces: interfaces.md
      - Switching limits: scheduling.md
      - Substations: substations.md
      - Dynamic line rating: dlr.md
      - AC physics: ac.md
      - Long runs: long-runs.md
      - PyPSA-Eur: pypsa-eur.md
  - Reference:
      - Python interface: interface.md
      - API: api.md
      - Command line: command-line.md
      - PyPSA features: pypsa-features.md
      - PyPSA files: pypsa-files.md
      - MATPOWER cases: matpower.md
      - pandapower nets: pandapower.md
      - Operators' formats: powsybl.md
      - Weather files: weather.md
      - Glossary: glossary.md
  - Explanation:
      - Formulation: formulation.md
      - Method: method.md
      - Limits: limits.md
      - VID methods: vid-methods.md
      - Benchmarks: benchmarks.md
      - The papers' studies: paper-studies.md
      - Map of the code: code-map.md
