# Gaussian signals: the error as the noise falls.
output: runs/paper/gaussian_snr
sweep:
  prior: gaussian
  measurements: [590]
  snr_db: [0, 5, 10, 15, 20, 25, 30, 35, 40]
