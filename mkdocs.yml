site_name: fcscale
site_description: Streamline clustering, tractometry and along-tract statistics for diffusion MRI
strict: true
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the site fetches nothing
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

extra:
  # The offline plugin fetches a script of this name, unless one is listed.
  polyfills: [assets/iframe-worker.js]
extra_css: [assets/manual.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - offline
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/python_reference.py]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How-to guides:
      - how-to/studies.md
      - how-to/cohorts.md
      - how-to/quality-control.md
      - how-to/measures.md
      - how-to/regions.md
      - how-to/statistics.md
      - how-to/reports.md
      - how-to/atlases.md
      - how-to/choosing.md
      - how-to/transforms.md
      - how-to/exporting.md
      - how-to/job-arrays.md
      - how-to/schedulers.md
      - how-to/urls.md
      - how-to/gpus.md
      - how-to/upgrading.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/python-results.md
      - reference/tables.md
      - reference/qc-flags.md
      - reference/formats.md
      - reference/transform-files.md
      - reference/atlas-files.md
      - reference/store.md
      - reference/evaluation.md
      - reference/equivalents.md
      - reference/limits.md
      - reference/benchmarks.md
  - Explanation:
      - explanation/method.md
      - explanation/registration.md
      - explanation/bundles.md
      - explanation/tractometry.md
      - explanation/inference.md
      - explanation/scaling.md
      - explanation/architecture.md
