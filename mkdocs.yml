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
validation:
  anchors: warn
nav:
  - index.md
  - Your own model:
      - models.md
      - worked.md
      - series.md
  - Built-in models:
      - data.md
      - glm.md
      - mixed.md
      - glmm.md
      - random-terms.md
      - dependent.md
      - censored.md
      - regressions.md
      - from-r.md
  - Methods:
      - methods.md
      - simulation.md
      - nuisance.md
  - results.md
  - studies.md
  - Speed and accuracy:
      - speed.md
      - stored.md
      - validity.md
  - Reproductions:
      - reproductions.md
      - reproductions/kyriakou.md
      - reproductions/nelson.md
      - reproductions/claassen.md
      - reproductions/guerrier.md
      - reproductions/saleh.md
  - architecture.md
  - api.md
