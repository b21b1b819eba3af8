site_name: torch-fsd
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - Concepts: concepts.md
  - The layer: layer.md
  - Solving: solving.md
  - Training: training.md
  - Your own model: own-model.md
  - Restoring video: restoring.md
  - Checking and correcting: correcting.md
  - Model cards: models.md
  - The method: method.md
  - Performance: performance.md
  - Architecture: architecture.md
  - API reference: api.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            filters: ["!^_"]
