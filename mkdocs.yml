site_name: jaxwave
site_description: Travelling waves in excitable media, in JAX
strict: true
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/site/pages.py]
watch: [README.md, notebooks, jaxwave]
extra_css: [site/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# Nothing here may load from the network, as web fonts, `repo_url` and the plugin `offline` would.
theme:
  name: material
  font: false
  icon: { logo: material/sine-wave }
  palette: { primary: blue grey, accent: deep orange }
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]

plugins:
  - search:
      separator: '[\s\-.,:=()]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/classes.py]
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              warn_missing_types: false
              # One entry may cover several arguments, as `rtol, atol:` does.
              warn_unknown_params: false
            # A class shows only the `members` that its page lists, inherited or not.
            filters: ["!.*"]
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, tex_inline_wrap: ["", ""], tex_block_wrap: ["", ""] }
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as on GitHub.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

nav:
  - First half hour:
      - Home: README.md
      - first-half-hour.md
  - How to:
      - running.md
      - sweeps.md
      - stores.md
      - clusters.md
      - gpus.md
      - opencl.md
      - your-own-model.md
      - lattices.md
      - graphs.md
      - delayed-links.md
      - delays.md
      - cables.md
      - beats.md
      - cell-files.md
      - sheets.md
      - sheet-outputs.md
      - sheet-fits.md
      - events.md
      - waves.md
      - matching.md
      - inference.md
      - connectivity.md
      - recordings.md
      - solvers.md
      - bench.md
      - papers.md
      - troubleshooting.md
  - Notebooks:
      - notebooks/README.md
      - notebooks/1-first-wave.md
      - notebooks/2-inference.md
      - notebooks/3-ring-twin-and-fold.md
      - notebooks/4-your-own-axon.md
      - notebooks/5-benchmark-an-accelerator.md
      - notebooks/6-spiral-to-map.md
  - Reference:
      - models.md
      - The API:
          - Overview: api.md
          - api-running.md
          - api-waves.md
          - api-fitting.md
          - api-models.md
          - api-own-models.md
          - api-couplings.md
          - api-stimuli.md
      - commands.md
      - tables.md
      - precision.md
      - store-format.md
      - glossary.md
  - How it works:
      - backends.md
      - performance.md
      - architecture.md
      - contributing.md
