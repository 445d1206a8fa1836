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
extra_css: [style.css]
nav:
  - index.md
  - If you have a model: [models.md, nonlinear.md, families.md, tuning.md, recursive-tuning.md, studies.md, methods.md, scale.md]
  - Examples with a model: [example-tuning.md, example-arima.md, example-deconvolution.md, example-epidemic.md, example-counts.md, example-gp.md, example-layer.md]
  - If you have a file: [denoising.md, smoothing.md, questions.md, command-line.md, streaming.md, identification.md]
  - Examples with a file: [example-co2.md, example-motion.md]
  - Reference: [coming-from.md, speed.md, denoising-model.md, mathematics.md, experiments.md, internals.md, api.md]
