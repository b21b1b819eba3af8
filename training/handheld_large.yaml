# A larger recurrent model, for GPUs and a whole dataset. This recipe has not been run at this size.
# Loader processes measure the motion, so give them all the cores and memory that you can spare.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.HandheldDeblurrer
    init_args: {recurrent: true, stages: 4, iterations: 12, width: 64, passes: 2}
  lr: 0.002
data:
  root: data/GOPRO_Large
  crop: 320
  batch_size: 8
  batches: 2000
  workers: 12
  memory: 4
trainer:
  default_root_dir: runs/handheld_large
  max_steps: 200000
  precision: bf16-mixed
  gradient_clip_val: 1.0
