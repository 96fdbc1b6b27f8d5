# Digits with a context prior: fitted to the training signals, and then trained through the layers.
data: {signals: digits}
model: {layers: 10, prior: context, damping: 0}
training: {steps: 200, batch_size: 8, learning_rate: 0.01, validate_every: 100}
