site_name: pysmpec
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - forms.md
  - scenarios.md
  - followers.md
  - markets.md
  - networks.md
  - solving.md
  - proofs.md
  - results.md
  - questions.md
  - analysis.md
  - command-line.md
  - pyomo-mpec.md
  - troubleshooting.md
  - gallery.md
  - method.md
  - tables.md
  - benchmarks.md
  - api.md
  - architecture.md
markdown_extensions:
  - pymdownx.highlight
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
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
validation:
  anchors: warn
  omitted_files: warn
