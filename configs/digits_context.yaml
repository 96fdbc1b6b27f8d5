# Digits with a context prior: fitted to the training signals, and then trained through the layers.
data: {signals: digits}
model: {layers: 10, prior: context}
training: {steps: 200}
