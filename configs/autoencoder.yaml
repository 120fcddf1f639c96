# python -m torch_mlm.lightning fit --config configs/autoencoder.yaml --data.cube YOUR_CUBE
seed_everything: 0
data:
  cube: ../shared/data/Samson.mat
model:
  n_endmembers: 3
trainer:
  max_epochs: 30
