site_name: otfs_torch
strict: true
# The pages then open straight from the disk.
use_directory_urls: false
exclude_docs: /hooks/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, toc.follow]

hooks: [docs/hooks/repository_links.py]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The same anchors as where the Markdown is read in the repository.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          # The source is parsed and never imported, so the build needs no PyTorch.
          paths: [.]
          options:
            allow_inspection: false
            extensions: [docs/hooks/docstrings.py]
            docstring_style: google
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            heading_level: 3
            line_length: 76
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Overview: index.md
  - Manual:
      - tutorial.md
      - conventions.md
      - layers.md
      - waveforms.md
      - channels.md
      - impairments.md
      - detectors.md
      - general.md
      - precoders.md
      - blind.md
      - antennas.md
      - antenna-pilots.md
      - extending.md
      - spectrum.md
      - training.md
      - benchmarking.md
      - results.md
      - speed.md
      - sionna.md
      - channel-files.md
      - recordings.md
      - exporting.md
      - pictures.md
      - examples/README.md
      - file-formats.md
      - guarantees.md
      - architecture.md
  - API reference:
      - reference/index.md
      - reference/link.md
      - reference/modem.md
      - reference/channels.md
      - reference/detectors.md
      - reference/estimation.md
      - reference/precoders.md
      - reference/building-blocks.md
      - reference/functional.md
      - reference/spectrum.md
      - reference/interop.md
      - reference/experiments.md
