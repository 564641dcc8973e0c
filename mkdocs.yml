site_name: jaxbed
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            filters: ["!^_"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - forecasts.md
  - search.md
  - data.md
  - adaptive.md
  - choosing.md
  - intervals.md
  - problem-files.md
  - site.md
  - in-time.md
  - solids.md
  - slow-models.md
  - tables.md
  - jacobians.md
  - many-parameters.md
  - clusters.md
  - method.md
  - performance.md
  - reference.md
  - architecture.md
