# A block camera at 25%, on patches of scikit-image's photographs. --data.operator phi.mat gives it your 33 x 33 matrix.
data: {signals: photographs, shape: [66, 66], block: [33], snr_db: 60}
model: {layers: 10, prior: picture}
training: {steps: 240, batch_size: 2, learning_rate: 0.01, validate_every: 80}
