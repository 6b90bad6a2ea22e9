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
  - Home: index.md
  - Start here:
      - From a data sheet to C: tutorial.md
      - From firmware to a phase margin: guides/firmware.md
      - From three FMUs to a verdict: guides/several-fmus.md
      - From a grid to its worst outage: guides/worst-outage.md
      - From a new converter to the paper's law: guides/new-converter.md
  - More tasks:
      - Choose a sampling rate: guides/sampling-rate.md
      - Compare controllers: compare.md
      - Write your own controller: guides/own-controller.md
      - Use your own plant: guides/own-plant.md
      - Play a measured load: profiles.md
      - Find the limit of a design: guides/limit.md
      - Find the impedance at a node: guides/impedance.md
      - Sign off a design: guides/sign-off.md
      - Step a loop: guides/step-a-loop.md
  - The scenario:
      - Scenario files: scenarios.md
      - Grids: grids.md
      - Controllers: controllers.md
      - Several controllers and clocks: systems.md
      - Sampling hardware: hardware.md
      - Requirements: requirements.md
  - The commands:
      - Results: results.md
      - Stability and margins: margin.md
      - Passivity: passivity.md
      - Tuning: tune.md
      - Sweeps: sweeps.md
      - Export: export.md
  - Your plant:
      - Plants: own-plant.md
      - Parts: parts.md
      - FMU faults: fmu-faults.md
      - Modelica back end: modelica-subset.md
      - Modelica library: modelica-library.md
      - Modelica FMUs: modelica-fmu.md
      - OpenModelica: openmodelica.md
  - Python:
      - Overview: python-api.md
      - Functions and classes: api.md
  - Background:
      - Theory: theory.md
      - Figures for a paper: paper.md
      - Performance: performance.md
      - Architecture: architecture.md
      - Contributing: contributing.md
