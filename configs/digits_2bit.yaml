# The model of digits.yaml behind a 2-bit converter, whose thresholds lie about a standard deviation apart.
data: {signals: digits, quantized: [-0.65, 0, 0.65]}
model:
  layers: 10
  learn: [damping, prior, noise, structure]
  prior: mixture
  per_entry: true
  neighborhood: 5
  schedule: immediate
training: {steps: 300, validate_every: 50}
