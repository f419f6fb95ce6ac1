site_name: wpcn-jax
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - What works with what: support.md
  - Models:
      - The model: model.md
      - Real devices: real-devices.md
      - Antennas: antennas.md
      - Offloading: offloading.md
      - A model of your own: own-models.md
      - Beams, choices and local optima: beyond-convex.md
  - Library:
      - Derivatives: derivatives.md
      - Fairness: fairness.md
      - Rate regions: regions.md
      - Gradient solvers: gradient-solvers.md
      - Landscapes: landscape.md
      - In your program: programs.md
      - PyTorch: pytorch.md
      - CPUs and GPUs: hardware.md
      - Compiling: compiling.md
      - API reference: api.md
  - Command:
      - The command: command.md
      - Files: files.md
      - Sweeps: sweeps.md
  - The solver:
      - Algorithms: algorithms.md
      - Performance: performance.md
      - Limits: limits.md
  - The paper:
      - Reproduction: paper.md
      - When full duplex wins: duplex.md
      - Baselines: baselines.md
      - Equations: equations.md
  - Development: development.md
