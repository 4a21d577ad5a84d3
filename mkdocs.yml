site_name: napari-chebmpi
site_description: Magnetic particle imaging without a system matrix
use_directory_urls: false # The built site then also works from a folder, with no server.
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/reference.py]
watch: [README.md, src]

theme:
  name: material
  font: false # The site loads nothing from other hosts.
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: google
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# docs/reference.py makes index.md and the pages under reference/.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - window.md
      - usage.md
      - results.md
      - study.md
      - perfusion.md
      - time.md
      - validate.md
      - tracer.md
      - learned.md
      - scanner.md
      - receive-chain.md
      - sequences.md
      - extending.md
  - Explanations:
      - methods.md
      - amounts.md
      - validation.md
      - performance.md
      - studies.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - checks.md
      - files.md
      - terms.md
  - Development: development.md
