# Random access: 60 of 400 users are active, on 40 pilots and 32 antennas, with powers spread over 20 dB.
data: {signals: access}
model: {layers: 10, linear: covariance, prior: powers, learn: [damping, prior, structure]}
training: {steps: 100, batch_size: 8, learning_rate: 0.05, loss: support}
