site_name: bids-msseg
site_dir: build/site
# The site then also opens from its files, without a server.
use_directory_urls: false
theme:
  name: readthedocs
  # Its highlighter would be loaded from the network.
  highlightjs: false
extra_css: [tables.css]
exclude_docs: |
  *.py
  __pycache__/
# A broken link, a missing anchor or a page outside the menu fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Guides:
      - images.md
      - numbers.md
      - examples.md
      - warnings.md
      - review.md
      - visits.md
      - switching.md
      - python.md
      - training.md
      - upgrading.md
  - Background:
      - method.md
      - validation.md
  - Reference:
      - usage.md
      - options.md
      - inputs.md
      - outputs.md
      - columns.md
