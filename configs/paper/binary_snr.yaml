# Binary signals: the error as the noise falls.
output: runs/paper/binary_snr
sweep:
  prior: binary
  measurements: [590]
  snr_db: [-5, -2.5, 0, 2.5, 5, 7.5, 10, 12.5, 15, 20, 25]
