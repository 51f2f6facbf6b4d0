site_name: spatial-core
site_description: Gap-free daily maps with uncertainty from cloudy VIIRS and MODIS granules
site_dir: build/manual
use_directory_urls: false  # So that the built pages open from a folder.
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # It would send each reader to another host; Pygments does the job.

extra_css: [manual.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start here: index.md
  - Tutorials:
      - install.md
      - first-product.md
      - catchment.md
      - fronts.md
      - lazy-cube.md
      - examples.md
  - Guides:
      - Make a map:
          - covariates.md
          - sources.md
          - stations.md
          - quality.md
          - errors.md
          - transforms.md
          - ice.md
      - Check and use it:
          - validation.md
          - reports.md
          - series.md
          - catalog.md
      - Run it every night:
          - operations.md
          - discovery.md
          - backfill.md
          - clusters.md
          - panels.md
          - upgrading.md
  - Reference:
      - commands.md
      - python.md
      - recipes.md
      - inputs.md
      - values.md
      - tables.md
      - product.md
      - model.md
      - spacetime.md
      - benchmarks.md
      - glossary.md
      - architecture.md
      - Other engines:
          - engines.md
          - diurnal.md
          - mra.md
          - local.md
          - shrinkage.md
