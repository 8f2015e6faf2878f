site_name: fate-flashe
site_description: Encrypted aggregation for cross-silo federated learning on FATE 2.2
site_dir: build/site
strict: true
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
hooks: [scripts/site_hooks.py]
plugins: [search]
extra_css: [site.css]
theme:
  name: material
  font: false  # the site loads nothing from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - Start:
      - index.md
      - tutorial.md
  - How to:
      - simulator.md
      - scoring.md
      - flow.md
      - deployment.md
      - failures.md
      - training.md
      - private-training.md
      - large-models.md
      - sums.md
      - receipts.md
      - troubleshooting.md
  - Reference:
      - configuration.md
      - site-file.md
      - schemes.md
      - commands.md
      - api.md
      - protocol.md
      - wire-format.md
      - glossary.md
      - CHANGELOG.md
  - Why it works:
      - security.md
      - security-argument.md
      - privacy.md
      - results.md
      - architecture.md
