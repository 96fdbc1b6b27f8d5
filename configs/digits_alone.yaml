# The model of digits_context.yaml from measurements alone. Only evaluate sees a clean digit.
data: {signals: digits, examples: false}
model: {layers: 10, prior: context, damping: 0}
training: {steps: 25, batch_size: 8, learning_rate: 0.01}
