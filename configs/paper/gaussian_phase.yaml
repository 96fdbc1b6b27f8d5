# Gaussian signals without noise: where half of the recoveries succeed.
output: runs/paper/gaussian_phase
sweep:
  prior: gaussian
  measurements: [50, 100, 150, 200, 250, 300, 350, 400, 450, 500, 550, 600, 650, 700, 750, 800, 850, 900, 950]
  sparsity: [0.05, 0.10, 0.15, 0.20, 0.25, 0.30, 0.35, 0.40, 0.45, 0.50, 0.55, 0.60, 0.65, 0.70, 0.75, 0.80, 0.85, 0.90, 0.95]
  snr_db: null
  methods: [bossamp, hgamp]
