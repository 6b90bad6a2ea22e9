site_name: kpcosim
site_description: See what sampling does to a controller
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            heading_level: 3

nav:
  - Start: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Choose a sampling rate: guides/sampling-rate.md
      - Compare two controllers: guides/compare.md
      - Bring your controller: guides/own-controller.md
      - Run your firmware: guides/firmware.md
      - Bring your plant: guides/own-plant.md
      - Join several FMUs: guides/several-fmus.md
      - Play a measured load: guides/measured-load.md
      - Find a limit and the worst outage: guides/limit.md
      - Find the impedance at a node: guides/impedance.md
      - Sign off a design: guides/sign-off.md
      - Draw up a grid: grids.md
  - Reference:
      - Scenario files: scenarios.md
      - Controllers: controllers.md
      - Several controllers and clocks: systems.md
      - Plants: own-plant.md
      - Parts: parts.md
      - Sampling hardware: hardware.md
      - Profiles: profiles.md
      - Results: results.md
      - Stability and margins: margin.md
      - Requirements: requirements.md
      - Variants and compare: compare.md
      - Tuning: tune.md
      - Sweeps: sweeps.md
      - Export: export.md
      - Faulty FMUs: fmu-faults.md
      - Modelica library: modelica-library.md
      - Modelica subset: modelica-subset.md
      - Modelica FMUs: modelica-fmu.md
      - OpenModelica: openmodelica.md
      - Python: python-api.md
      - Functions and classes: api.md
  - Theory:
      - The laws: theory.md
      - Passivity: passivity.md
  - Project:
      - Performance: performance.md
      - Architecture: architecture.md
      - Contributing: contributing.md
