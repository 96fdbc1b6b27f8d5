# Handwritten digits from a quarter as many measurements as pixels, with a learned group update.
data: {signals: digits}
model:
  layers: 10
  learn: [damping, prior, noise, structure]
  prior: mixture
  per_entry: true
  neighborhood: 5
  schedule: immediate
training: {steps: 600}
