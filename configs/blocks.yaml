# The shipped picture network, fine-tuned for a block camera at 25%. --data.operator phi.mat gives it your 33 x 33
# matrix, and --data.signals FOLDER your pictures in place of scikit-image's photographs.
data: {signals: photographs, shape: [66, 66], block: [33], snr_db: 60}
model: {start: picture}
training: {steps: 240, batch_size: 2, learning_rate: 0.002, validate_every: 80}
