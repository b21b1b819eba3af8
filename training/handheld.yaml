# The shipped `handheld-quality` model. Build data/handheld first, with training/prepare_handheld.py.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.HandheldDeblurrer
    init_args: {stages: 2, iterations: 12, width: 24, passes: 2, outliers: true}
  start: handheld-quality
  lr: 0.003
data:
  root: data/handheld
  crop: 192
  batch_size: 3
  batches: 900
  memory: 5
  eval_windows: 1
  eval_crop: 512
trainer:
  default_root_dir: runs/handheld
  max_steps: 4500
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
