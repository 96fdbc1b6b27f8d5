# The paper's Gaussian problem with groups of 5 and M = 590, and the true prior.
data: {signals: synthetic, rows: 590}
model: {layers: 10}
