site_name: aggdesign
theme: { name: readthedocs, highlightjs: false }
hooks: [tools/site_figures.py]
extra_css: [style.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/public_api.py]
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            heading_level: 2
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            show_signature_annotations: true
            signature_crossrefs: true
            line_length: 80
            merge_init_into_class: true
            members_order: source
nav:
  - Tutorial: index.md
  - Guides:
      - guides/phase-3.md
      - guides/paediatric.md
      - guides/antibody.md
      - guides/exposure.md
      - guides/bioequivalence.md
      - guides/responses.md
      - guides/dose-finding.md
      - guides/optimise.md
      - guides/replace-an-sse.md
      - guides/choose-a-model.md
      - guides/either-model.md
      - guides/pbpk.md
      - guides/interim.md
      - guides/fit.md
      - guides/questions.md
      - methods.md
      - coming-from.md
  - Reference:
      - study-file.md
      - outcomes.md
      - exact.md
      - populations.md
      - derived.md
      - protocol.md
      - power.md
      - sample-size.md
      - alternatives.md
      - scenarios.md
      - generators.md
      - data-files.md
      - commands.md
      - results.md
      - mathematics.md
      - engine.md
      - limits.md
      - glossary.md
  - Python API:
      - Overview: api.md
      - api/study.md
      - api/design.md
      - api/simulate.md
      - api/fit.md
      - api/questions.md
      - api/convert.md
      - api/results.md
      - api/errors.md
  - Evidence:
      - validation.md
      - papers.md
      - speed.md
