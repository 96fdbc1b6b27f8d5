# The problem of lamp.yaml, for ALISTA at the same depth. --model.kind lista or lamp trains the field's other two.
data: {signals: synthetic, n: 500, rows: 250, group_size: 1, density: 0.1, exact_count: false, snr_db: 40}
model: {kind: alista, layers: 6}
