# Gaussian blocks that share a support: the error as the measurements of each block grow.
output: runs/paper/joint_measurements
sweep:
  prior: gaussian
  measurements: [150, 175, 200, 250, 300, 350, 400, 450, 590]
  snr_db: [25]
  group_sizes: [1]
  blocks: [2, 5, 8]
  methods: [bossamp, bamp]
