# Twelve ECG leads with a context prior, and no basis. It reads ecg/s0010_re.dat under BOSSAMP_DATA.
data: {signals: ecg}
model: {layers: 10, prior: context, decorrelate: true}
training: {steps: 20, batch_size: 2, learning_rate: 0.01}
