# The model of digits_context.yaml from measurements alone. Only evaluate sees a clean digit.
data: {signals: digits, examples: false}
model: {layers: 10, prior: context}
training: {steps: 200}
