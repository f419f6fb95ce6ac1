site_name: wpcn-jax
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Choose a model:
      - Ideal users: model.md
      - Real devices: real-devices.md
      - Antennas: antennas.md
      - Offloading: offloading.md
      - What works with what: support.md
  - Solve a problem of your own:
      - Your own model: own-models.md
      - Gradient solvers: gradient-solvers.md
  - Run a study:
      - The command: command.md
      - Files: files.md
      - Sweeps: sweeps.md
  - Train through the optimiser:
      - Derivatives: derivatives.md
      - PyTorch: pytorch.md
  - Wait less:
      - CPUs and GPUs: hardware.md
      - Compiling: compiling.md
      - Performance: performance.md
  - Trust the result:
      - Limits: limits.md
      - Algorithms: algorithms.md
  - Compare with the paper:
      - Reproduction: paper.md
      - When full duplex wins: duplex.md
      - Equations: equations.md
  - API reference: api.md
  - Development: development.md
