# The manual as a site, in build/site:  ./run mkdocs build --config-file .ci/mkdocs.yml
site_name: ibfem
docs_dir: ../docs
site_dir: ../build/site
strict: true
use_directory_urls: false
exclude_docs: tutorials/runs/
hooks: [manual.py]
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
markdown_extensions:
  - codehilite: { noclasses: true, guess_lang: false }
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
