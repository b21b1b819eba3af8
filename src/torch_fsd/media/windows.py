from torch_fsd.media.images import list_frames, read_image
import torch
class Windows:
    def __init__(self,p): self.files=list_frames(p)
    def __len__(self): return len(self.files)
    def cheap_start(self,n,u): return int(n*u)
    def read(self,ns): return torch.stack([read_image(self.files[n]).pixels.expand(3,-1,-1) for n in ns])
