"""Still pictures: single files, folders of frames and TIFF stacks."""
