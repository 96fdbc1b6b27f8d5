# The model of digits.yaml with VAMP, a nonlinear group update and longer training.
data: {signals: digits}
model:
  layers: 10
  learn: [damping, prior, noise, structure]
  prior: mixture
  per_entry: true
  neighborhood: 5
  channels: 8
  linear: vamp
  damping: 0.2
  schedule: immediate
training: {steps: 1000}
