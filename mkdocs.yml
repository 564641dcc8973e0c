site_name: jaxbed
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - search.md
  - data.md
  - choosing.md
  - intervals.md
  - problem-files.md
  - tables.md
  - clusters.md
  - method.md
  - performance.md
  - reference.md
  - architecture.md
