site_name: jaxrs
site_description: Exact, independent draws from Bayesian posteriors, by rejection sampling in JAX
strict: true
use_directory_urls: false  # so that the site can be read straight from the disk
hooks: [docs/tools/hooks.py]
exclude_docs: tools/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Learn:
      - start.md
      - how-it-works.md
      - guarantees.md
      - limits.md
  - Worked analyses:
      - analyses/quickstart.md
      - analyses/bambi_groups.md
      - analyses/million_rows.md
      - analyses/spline.md
      - analyses/forecast.md
      - analyses/poststratification.md
      - analyses/pymc_predictions.md
      - analyses/compare_models.md
      - analyses/period.md
      - analyses/many_genes.md
      - analyses/ode.md
      - analyses/own_envelope.md
  - Guides:
      - models.md
      - workflow.md
      - pymc.md
      - emcee.md
      - regressions.md
      - series.md
      - scaling.md
      - mcmc.md
      - proposals.md
      - certified.md
      - errors.md
  - In depth:
      - mathematics.md
      - performance.md
      - architecture.md
      - CONTRIBUTING.md
      - CHANGELOG.md
  - API:
      - reference.md
      - api/models.md
      - api/drawing.md
      - api/envelopes.md
      - api/kernels.md
      - api/plots.md
      - api/errors.md
