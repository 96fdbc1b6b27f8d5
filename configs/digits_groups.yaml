# Digits with the paper's own parts: a Gaussian prior and fixed groups of 2 x 2 pixels.
data: {signals: digits}
model:
  layers: 10
  learn: [damping, prior, noise, structure]
  per_entry: true
  schedule: immediate
training: {steps: 600}
