# The shipped hand-held `quality` model, first on simulated video. handheld_pairs.yaml goes on from
# it. Build data/simulated first, with training/prepare_handheld.py.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.HandheldDeblurrer
    init_args: {stages: 2, iterations: 12, width: 24, passes: 2}
  lr: 0.005
data:
  root: data/simulated
  crop: 192
  batch_size: 3
  batches: 400
  memory: 6
  eval_windows: 1
trainer:
  default_root_dir: runs/handheld
  max_steps: 2400
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
