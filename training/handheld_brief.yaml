# The last phase of the shipped `handheld-quality`: on from handheld_pairs.yaml, with short shutters.
format_version: 1
seed_everything: 0
model:
  restorer: runs/handheld_pairs/model.safetensors
  lr: 0.002
data:
  root: data/brief
  crop: 192
  batch_size: 3
  batches: 500
  memory: 6
  eval_windows: 1
  seed: 2
trainer:
  default_root_dir: runs/handheld_brief
  max_steps: 2500
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
