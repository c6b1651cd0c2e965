site_name: fdi
site_description: Fault detection and isolation for plant signals
site_dir: build/site
use_directory_urls: false  # so that the pages open from a folder, with no server

theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 2
extra_css: [site/manual.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            inherited_members: [events, alarms, diagnoses, to_dict, to_json]
            filters: ["!^_", "!^(model_config|cells|checked|sentinels)$"]
hooks: [docs/site/hook.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /examples/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - From an export to a diagnosis: tutorials/export.md
      - From a model to an isolating bank: tutorials/model.md
      - From a fitted detector to a live plant: tutorials/live.md
      - Too many alarms, or a missed fault: troubleshooting.md
  - Tasks:
      - Fit from healthy data: fitting.md
      - Check a design: check.md
      - Evaluate detectors: evaluate.md
      - Report on a run: report.md
      - Locate changes in a record: segment.md
      - Watch a live plant: watch.md
      - Answer an alarm: operate.md
      - MQTT, OPC UA and Prometheus: mqtt-opcua.md
      - Embed in plant software: embedding.md
      - Spark: spark.md
      - Write a plugin: plugins.md
  - Methods:
      - Which method should I use?: methods/index.md
      - Models: methods/models.md
      - Each tag from the others: methods/regression.md
      - Kalman and raw residuals: methods/kalman.md
      - Nonlinear plants: methods/ekf.md
      - Observers: methods/observers.md
      - Parity relations: methods/parity.md
      - Redundant sensors: methods/redundancy.md
      - Changes in the mean: methods/mean.md
      - Mean, spread and colour: methods/sequential.md
      - Kernel rules: methods/kernel.md
      - Ranks and zero crossings: methods/nonparametric.md
      - Changes in spectrum: methods/spectral.md
      - The local approach: methods/local.md
      - Two known models: methods/likelihood-ratio.md
      - Multiple models: methods/multiple-model.md
      - Which fault, and how large: methods/glr-bank.md
      - Structured residuals: methods/structured.md
      - Thresholds: thresholds.md
  - Reference:
      - Config: config.md
      - Preprocessors: preprocessors.md
      - Events: events.md
      - Python API: api.md
      - Command line: cli.md
      - Data files: data-files.md
      - File formats: formats.md
      - Limits: limits.md
  - Background:
      - Architecture: architecture.md
      - Measured figures: figures.md
      - The papers: papers.md
      - Other libraries: comparison.md
