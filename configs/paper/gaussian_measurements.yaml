# Gaussian signals: the error as the measurements grow.
output: runs/paper/gaussian_measurements
sweep:
  prior: gaussian
  measurements: [150, 200, 250, 300, 350, 400, 450, 500, 590]
  snr_db: [25]
