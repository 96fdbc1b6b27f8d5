# Binary signals: the error as the measurements grow.
output: runs/paper/binary_measurements
sweep:
  prior: binary
  measurements: [20, 30, 40, 50, 60, 70, 80, 140, 160, 180, 200, 300, 320, 340, 400]
  snr_db: [25]
