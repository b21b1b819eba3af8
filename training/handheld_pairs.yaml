# The hand-held `quality` model, going on from handheld.yaml with real pairs mixed in.
format_version: 1
seed_everything: 0
model:
  restorer: runs/handheld/model.safetensors
  lr: 0.003
data:
  root: data/mixed
  crop: 192
  batch_size: 3
  batches: 500
  memory: 6
  eval_windows: 1
  seed: 1
trainer:
  default_root_dir: runs/handheld_pairs
  max_steps: 2000
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
