# Twelve ECG leads in a wavelet basis, rotated apart. It reads ecg/s0010_re.dat under BOSSAMP_DATA.
data: {signals: ecg}
model:
  layers: 10
  learn: [damping, prior, noise, structure]
  per_entry: true
  basis: db4
  decorrelate: true
  neighborhood: 5
  channels: 4
  linear: vamp
  damping: 0.2
  schedule: immediate
training: {steps: 500, batch_size: 8}
