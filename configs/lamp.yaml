# The usual test of learned AMP: 250 x 500, no groups, density 0.1, and the true prior.
data: {signals: synthetic, n: 500, rows: 250, group_size: 1, density: 0.1, exact_count: false, snr_db: 40}
model: {layers: 6, linear: vamp}
