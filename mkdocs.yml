# `make docs` builds the manual. It is read with no network, also straight from the disk.
site_name: csistore
site_dir: dist/docs
strict: true
hooks:
  - docs/site/repository_files.py
  - docs/site/maths.py
  - docs/site/offline_search.py
watch: [README.md, app]

# Paths are from the root of the repository.
nav:
  - Home: README.md
  - Tutorials:
      - docs/tutorial.md
      - docs/nr-tutorial.md
  - How-to guides:
      - docs/files.md
      - docs/samples.md
      - docs/targets.md
      - docs/slots.md
      - docs/nr.md
      - docs/clients.md
      - docs/archives.md
      - docs/ns3.md
      - docs/operations.md
      - docs/deployment.md
  - Reference:
      - docs/api.md
      - docs/python.md
      - docs/format.md
      - docs/glossary.md
      - docs/performance.md
  - Method:
      - docs/method.md
      - docs/performance-paper.md
  - Contributing:
      - docs/architecture.md
      - docs/development.md

# With `strict`, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Switch to dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Switch to light}
extra_css: [docs/site/style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that git hosts give to headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      # Words are also found beside punctuation, as in "(MRT)".
      separator: '[\s\-,:;()\[\]"`/=]+|\.(?!\d)'
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [app]
          options:
            docstring_section_style: list
            docstring_options: {returns_named_value: false, returns_multiple_items: false}
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
