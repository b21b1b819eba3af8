"""Every shim for an older release, and nothing else.

| Module | Keeps working |
|---|---|
| `imports` | the paths and names of modules that have moved |
| `weights` | `state_dict`s of model format 1 |
| `pickles` | whole modules that were pickled under an older model format |
| `designs` | hand-held weights, in a model of the other design |
| `checkpoints` | training runs of checkpoint format 1 |
| `subclasses` | users' deblurrers that override a method with its older signature |

The rest of the package calls these, and they import none of it.
"""
