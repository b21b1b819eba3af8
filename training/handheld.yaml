# The shipped `handheld-quality` model. Build data/handheld first, with training/prepare_handheld.py.
# These are the sizes of its last run, on a GPU. Loaders measure the motion, so raise `workers`.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.HandheldDeblurrer
    init_args: {recurrent: true, stages: 2, iterations: 8, width: 24, passes: 2}
  start: handheld-quality
  lr: 0.003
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
  default_root_dir: runs/handheld
  max_steps: 1500
  gradient_clip_val: 1.0
  num_sanity_val_steps: 0
