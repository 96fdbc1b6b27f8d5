# Twelve ECG leads with a context prior, and no basis. It reads ecg/s0010_re.dat under BOSSAMP_DATA.
data: {signals: ecg}
model: {layers: 10, prior: context}
training: {steps: 200, batch_size: 4}
