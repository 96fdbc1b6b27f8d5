# The shipped picture network, first run of six: two layers learn to denoise, on easy problems.
data:
  signals: mosaics
  operators:
    - {kind: identity, share: 5, snr_db: [6, 36]}
    - {kind: blocks, share: 3, rate: [0.3, 0.7]}
    - {kind: frequencies, share: 1, rate: [0.2, 0.5]}
    - {kind: pixels, share: 0.5, rate: [0.4, 0.8]}
    - {kind: blur, share: 0.5, rate: [0.4, 1], snr_db: [25, 55]}
model: {prior: convolutional, layers: 2}
training: {steps: 2400, batch_size: 1, optimizer: soap, learning_rate: 0.01, network_learning_rate: 0.002, validate_every: 800}
seed: 1
