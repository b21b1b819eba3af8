# The shipped `handheld-fast` model. Build data/handheld first, with training/prepare_handheld.py.
# These are the sizes of its last run, on a GPU. Loaders measure the motion, so raise `workers`.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.HandheldDeblurrer
    init_args: {recurrent: true, stages: 1, iterations: 8, width: 16, passes: 1}
  start: handheld-fast
  lr: 0.0025
data:
  root: data/handheld
  crop: 192
  batch_size: 16
  batches: 500
  workers: 1
  memory: 10
  eval_windows: 1
  eval_crop: 512
trainer:
  default_root_dir: runs/handheld_fast
  max_steps: 3000
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
