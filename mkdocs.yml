site_name: gcvax
theme: readthedocs
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            docstring_options: { warn_unknown_params: false }
nav:
  - index.md
  - denoising.md
  - smoothing.md
  - models.md
  - methods.md
  - tuning.md
  - identification.md
  - streaming.md
  - command-line.md
  - coming-from.md
  - scale.md
  - speed.md
  - experiments.md
  - mathematics.md
  - internals.md
  - api.md
