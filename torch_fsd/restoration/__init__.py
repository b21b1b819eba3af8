"""The two deblurrers, their parts, and their stored weights.

The attribute names of each `nn.Module` here are the keys of stored weights, and so part of the
file format. Numbers in a module's arithmetic are too: the shipped weights were trained with them.
"""
