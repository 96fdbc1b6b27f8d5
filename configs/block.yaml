# 125 x 250, with 5 of 25 groups of 10 active, and the true prior.
data: {signals: synthetic, n: 250, rows: 125, group_size: 10, density: 0.2, snr_db: 30}
model: {layers: 16}
