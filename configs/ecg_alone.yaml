# The model of ecg_context.yaml from measurements alone. Only evaluate sees a clean window.
data: {signals: ecg, examples: false}
model: {layers: 10, prior: context, decorrelate: true}
training: {steps: 20, batch_size: 2, learning_rate: 0.01}
