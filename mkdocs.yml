site_name: brjax
theme:
  name: material
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            inherited_members: true
            filters: ["!^_"]
nav:
  - index.md
  - methods.md
  - models.md
  - series.md
  - glm.md
  - mixed.md
  - glmm.md
  - censored.md
  - regressions.md
  - nuisance.md
  - data.md
  - simulation.md
  - studies.md
  - from-r.md
  - stored.md
  - speed.md
  - validity.md
  - reproductions.md
  - architecture.md
  - api.md
