site_name: zoquasar
site_description: Minimise functions from their values alone, in JAX.
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
nav:
  - Getting started: index.md
  - Choosing a method: choosing.md
  - Guides:
      - optax and its traps: optax.md
      - Networks: networks.md
      - Black boxes: black-boxes.md
      - Fits and error bars: fits.md
      - Many fits in one call: batch.md
      - Constraints: constraints.md
      - Global search: global.md
      - Design problems: design.md
      - Checkpoints: checkpoints.md
      - Dynamical systems: systems.md
      - Devices and hosts: devices.md
      - Troubleshooting: troubleshooting.md
      - Upgrading: upgrading.md
  - The local solver: local-solver.md
  - The paper:
      - Theory: theory.md
      - Reproduction: reproduction.md
      - Command line: command-line.md
  - Performance: performance.md
  - Architecture: architecture.md
  - API reference: api.md
