site_name: gbe-jax
site_description: Grain boundary energies from triple junctions, with intervals
site_dir: out/site
strict: true
use_directory_urls: false  # so that the site opens from disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
watch: [gbe_jax, README.md, CONTRIBUTING.md]

# A page that is not listed here appears under "More".
nav:
  - Home: index.md
  - Tutorials:
      - From an EBSD map: ebsd-tutorial.md
      - From a 3-D map: tutorial-3d.md
      - From two maps to a sentence: compare-tutorial.md
  - Your data:
      - Junction files: files.md
      - Grain maps: grain-maps.md
      - Map files: map-files.md
      - EBSD files: ebsd-files.md
      - Several phases: phases.md
      - What you already know: known.md
      - Conventions: conventions.md
  - Your results:
      - Did the energies change?: compare.md
      - Boundaries by name: naming.md
      - Hand the energies on: exports.md
      - Figures: figures.md
      - Validation: validation.md
      - Troubleshooting: troubleshooting.md
      - Devices and long runs: devices.md
  - The method:
      - The model: method.md
      - What a section can tell: sections.md
      - What a microscope does: rounding.md
      - Accuracy and speed: accuracy.md
      - The published method: paper.md
  - Your own models:
      - NumPyro: numpyro.md
      - The sampler: sampler.md
      - Homogeneous systems: homogeneous.md
  - Reference:
      - Commands: commands.md
      - Python: api.md
      - Glossary: glossary.md
  - Development:
      - Architecture: architecture.md
      - Benchmarks: benchmarks.md
      - Contributing: contributing.md

validation:
  links:
    anchors: warn
    absolute_links: warn
    unrecognized_links: warn

theme:
  name: readthedocs
  highlightjs: false  # readers' browsers fetch nothing from elsewhere
  navigation_depth: 3
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: {noclasses: true, pygments_style: friendly}
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # as GitHub's

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
