# The shipped picture network, last run of six: twenty layers.
data:
  signals: mosaics
  operators:
    - {kind: blocks, share: 44, rate: [0.08, 0.36]}
    - {kind: blocks, share: 8, rate: [0.1, 0.5], snr_db: [15, 50]}
    - {kind: frequencies, share: 12, rate: [0.08, 0.35]}
    - {kind: frequencies, share: 9, rate: [0.12, 0.5], snr_db: [18, 50]}
    - {kind: pixels, share: 6, rate: [0.15, 0.6]}
    - {kind: pixels, share: 3, rate: [0.2, 0.9], snr_db: [12, 45]}
    - {kind: blur, share: 11, rate: [0.4, 1], snr_db: [20, 62]}
    - {kind: identity, share: 7, snr_db: [6, 34]}
model: {prior: convolutional, start: runs/picture/5, layers: 20}
training: {steps: 1600, batch_size: 1, optimizer: soap, learning_rate: 0.004, network_learning_rate: 0.00025, loss: absolute, validate_every: 400}
seed: 6
