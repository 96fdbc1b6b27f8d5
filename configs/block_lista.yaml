# The problem of block.yaml, for the rival with learned matrices.
data: {signals: synthetic, n: 250, rows: 125, group_size: 10, density: 0.2, snr_db: 30}
model: {kind: block_lista, layers: 16}
training: {steps: 4000}
