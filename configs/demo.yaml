# What `make demo` runs: the model of digits.yaml, trained for a quarter as long.
data: {signals: digits}
model:
  layers: 10
  learn: [damping, prior, noise, structure]
  prior: mixture
  per_entry: true
  neighborhood: 5
  schedule: immediate
training: {steps: 150, learning_rate: 0.03, validate_every: 50}
