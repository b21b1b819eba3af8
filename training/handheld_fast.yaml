# The shipped hand-held `fast` model. Build data/mixed first, with training/prepare_handheld.py.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.HandheldDeblurrer
    init_args: {stages: 1, iterations: 12, width: 12, passes: 1}
  lr: 0.006
data:
  root: data/mixed
  crop: 192
  batch_size: 3
  batches: 750
  memory: 4
  eval_windows: 1
trainer:
  default_root_dir: runs/handheld_fast
  max_steps: 1500
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
