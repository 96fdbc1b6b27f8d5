# The model of ecg_context.yaml from measurements alone. Only evaluate sees a clean window.
data: {signals: ecg, examples: false}
model: {layers: 10, prior: context}
training: {steps: 200, batch_size: 4}
