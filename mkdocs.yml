site_name: pysmpec
theme: readthedocs
nav:
  - index.md
  - Starting:
      - concepts.md
      - tutorial.md
      - gallery.md
      - pyomo-mpec.md
  - Stating a problem:
      - forms.md
      - scenarios.md
      - followers.md
      - markets.md
      - networks.md
      - integers.md
      - integer-followers.md
      - stages.md
      - games.md
  - Solving it:
      - reach.md
      - solving.md
      - proofs.md
      - scale.md
      - command-line.md
      - troubleshooting.md
  - Judging the answer:
      - results.md
      - analysis.md
      - questions.md
  - Reference:
      - api.md
      - method.md
      - tables.md
      - benchmarks.md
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
