site_name: lilan
site_description: Fast neural surrogates of stiff ODEs and PDEs
site_dir: build/site
strict: true
use_directory_urls: false  # so that it opens from the disk
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
hooks: [scripts/site_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            preload_modules: [data_gen]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]

nav:
  - index.md
  - installation.md
  - Tutorials: [tutorials/lithium.md, tutorials/equation.md, tutorials/battery.md, tutorials/calibration.md]
  - Train: [problems.md, lithium.md, your-system.md, models.md, simulators.md, scalars.md, meshes.md, signals.md, records.md, import.md]
  - Configure: [configuration.md, combinations.md, extending.md, clusters.md]
  - Predict: [deployment.md, fmu.md, derivatives.md, errors.md, inference.md]
  - Step a flow: [solver.md, openfoam.md, steps.md]
  - Compare:
      - method.md
      - results.md
      - benchmark.md
      - Studies:
          - studies/methods.md
          - studies/cost.md
          - studies/variants.md
          - studies/direct.md
          - studies/expansion.md
          - studies/samples.md
          - studies/time_grid.md
          - studies/seeds.md
          - studies/ablation.md
  - Look up: [reference.md, troubleshooting.md, glossary.md, formats.md]
  - Develop: [architecture.md, contributing.md]
