# 45 single-slice steps for one blur. Pass --data.root FOLDER to learn from your own videos,
# and --data.shrink 2 if they are lossy; without it, the footage in the package is used.
format_version: 1
seed_everything: 0
model:
  restorer:
    class_path: torch_fsd.UnrolledFSD
    init_args: {iterations: 45, block_size: 1}
  lr: 0.06
data:
  kernels: ["gaussian:1.6"]
  noise: 0.002
  circular: true
  frames: 2
  crop: 64
  batch_size: 4
  batches: 300
trainer:
  default_root_dir: runs/steps
  max_steps: 1200
  gradient_clip_val: 1.0
